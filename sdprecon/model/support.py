"""Supports: boolean (x, y, z) masks of the voxels that may hold activity."""

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout


def cylinder_support(layout: Layout, grid: Grid) -> np.ndarray:
    """Return the mask of the cylinder inscribed in the grid, cut to the scanner's field of view.

    It stays out of a table's crystals, and of what lies behind them.
    """
    x, y = (np.linspace(-1, 1, 2 * n + 1)[1::2] for n in grid.shape[:2])
    inside = (np.hypot(x[:, None], y) <= 1) & (grid.radius_mm() <= layout.field_radius_mm())
    support = np.repeat(inside[..., None], grid.shape[2], axis=2)
    if layout.crystals:
        support[support] = _before_crystals(layout, grid, np.argwhere(support))
    return support


def _before_crystals(layout: Layout, grid: Grid, voxels: np.ndarray) -> np.ndarray:
    """Whether each voxel lies in front of the face of the crystal that is nearest to it."""
    crystals = layout.crystals
    assert crystals is not None
    face_mm = float(layout.depth.mean_mm()) if layout.depth else min(crystals.size_mm) / 2
    planes_mm = np.einsum("ni,ni->n", crystals.centres, crystals.normals) - face_mm
    points = voxels * grid.voxel_mm + grid.first_mm()
    if crystals.faces_axis:  # then any ring decides for all slices
        points[:, 2] = 0
    before = np.linalg.norm(points, axis=1) < planes_mm.min()
    doubtful, each = np.unique(points[~before], axis=0, return_inverse=True)
    nearest = crystals.nearest(doubtful)[1]
    heights_mm = np.einsum("ni,ni->n", doubtful, crystals.normals[nearest])
    before[~before] = (heights_mm < planes_mm[nearest])[each.ravel()]
    return before


def stir_support(grid: Grid) -> np.ndarray:
    """Return the mask of STIR's cylinder, which the PETRIC challenge uses.

    Its axis is at voxel n // 2 in x and y, which is off centre for an even size n. It holds the
    voxels strictly within (nx - 1) // 2 voxels of that axis.
    """
    x, y = (np.arange(n) - n // 2 for n in grid.shape[:2])
    inside = np.hypot(x[:, None], y) < (grid.shape[0] - 1) // 2
    return np.repeat(inside[..., None], grid.shape[2], axis=2)
