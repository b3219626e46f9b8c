"""This package turns a sweep into jobs, and runs them on a pool of workers into a batch folder."""
