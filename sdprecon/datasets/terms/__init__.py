"""The terms of the counts' mean: `sinograms.py` has those of rings, and `pairs.py` a table's."""
