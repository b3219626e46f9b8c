"""The voxels that may hold activity."""

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout


def cylinder_support(layout: Layout, grid: Grid) -> np.ndarray:
    """The cylinder inscribed in the grid, within the field that every view covers."""
    x, y = (np.linspace(-1, 1, 2 * n + 1)[1::2] for n in grid.shape[:2])
    inside = (np.hypot(x[:, None], y) <= 1) & (grid.radius_mm() <= layout.field_radius_mm())
    return np.repeat(inside[..., None], grid.shape[2], axis=2)


def stir_support(grid: Grid) -> np.ndarray:
    """STIR's cylinder, which PETRIC uses: about voxel n // 2, and strictly inside its radius."""
    x, y = (np.arange(n) - n // 2 for n in grid.shape[:2])
    inside = np.hypot(x[:, None], y) < (grid.shape[0] - 1) // 2
    return np.repeat(inside[..., None], grid.shape[2], axis=2)
