"""What no image explains of the counts, by three witnesses: `coarse`, `air` and `tof`."""
