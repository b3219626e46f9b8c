"""Bins lists of events into sinograms, a piece at a time, so that any length of list fits.

Each kind of list turns a piece into keys, which are flat indices into (views, bins, planes, TOF
bins), and a `Histogram` counts those.
"""
