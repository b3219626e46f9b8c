"""A description and the files that it names become a `Dataset`."""
