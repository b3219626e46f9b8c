"""The schemas of configs and dataset YAML files, and how a file and its overrides are checked."""
