"""Tunes the parameters of BSREM or SDP on some data, and writes them to a config."""
