"""Scanners, sinogram layouts and image grids: frozen values."""
