"""A config and a dataset become a problem, which a loop solves into a run folder."""
