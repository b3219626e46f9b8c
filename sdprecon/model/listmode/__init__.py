"""Models the events of a table of crystals, each on its own line."""
