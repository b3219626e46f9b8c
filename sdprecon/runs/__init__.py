"""This package turns a config and a dataset into a problem, and solves it into a run folder."""
