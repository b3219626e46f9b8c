"""Reads and writes sinograms and images in STIR's dialect of Interfile.

Each is a text header (.hs for a sinogram, .hv for an image) that names a file of raw numbers.
"""
