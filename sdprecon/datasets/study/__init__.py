"""A dynamic study: one reading of a list gives the sum of its frames, and then each frame."""
