"""Iterations over an objective. They neither print nor open files."""
