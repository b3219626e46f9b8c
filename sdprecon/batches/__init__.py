"""A sweep becomes jobs, which a pool of workers runs into a batch folder."""
