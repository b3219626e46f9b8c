"""Frozen values that describe scanners, sinogram layouts, image grids and images."""
