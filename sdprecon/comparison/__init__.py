"""Runs and batches become tables and reports."""
