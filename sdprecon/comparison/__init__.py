"""This package turns runs and batches into the tables and reports of `evaluate`."""
