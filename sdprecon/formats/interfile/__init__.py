"""Sinograms and images in STIR's dialect of Interfile."""
