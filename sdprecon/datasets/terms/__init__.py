"""The counts and the correction terms that an `input` section names become one measurement."""
