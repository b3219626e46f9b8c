"""The iterative algorithms that minimise an objective. They neither print nor open files."""
