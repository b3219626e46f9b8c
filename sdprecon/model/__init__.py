"""A measurement, the likelihood, the prior, and the objective with its subsets."""
