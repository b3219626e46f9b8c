"""The `normalise` command: efficiencies and the absolute scale from a scan of a known source."""
