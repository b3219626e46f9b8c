"""The schema of configs and dataset descriptions, and how a file and its overrides become one."""
