"""Supports: boolean (x, y, z) masks of the voxels that may hold activity."""

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout


def cylinder_support(layout: Layout, grid: Grid) -> np.ndarray:
    """Return the mask of the cylinder inscribed in the grid, cut to the scanner's field of view."""
    x, y = (np.linspace(-1, 1, 2 * n + 1)[1::2] for n in grid.shape[:2])
    inside = (np.hypot(x[:, None], y) <= 1) & (grid.radius_mm() <= layout.field_radius_mm())
    return np.repeat(inside[..., None], grid.shape[2], axis=2)


def stir_support(grid: Grid) -> np.ndarray:
    """Return the mask of STIR's cylinder, which the PETRIC challenge uses.

    Its axis is at voxel n // 2 in x and y, which is off centre for an even size n. It holds the
    voxels strictly within (nx - 1) // 2 voxels of that axis.
    """
    x, y = (np.arange(n) - n // 2 for n in grid.shape[:2])
    inside = np.hypot(x[:, None], y) < (grid.shape[0] - 1) // 2
    return np.repeat(inside[..., None], grid.shape[2], axis=2)
