"""Penalised-likelihood PET reconstruction."""
