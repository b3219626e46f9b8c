"""Events come from any reader in chunks. They go into a histogram, or for a table a list."""
