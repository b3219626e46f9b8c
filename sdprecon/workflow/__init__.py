"""The config's schema, runs, checkpoints and batches."""
