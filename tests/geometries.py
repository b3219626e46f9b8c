"""Small scanners and grids of every kind, and objects to put in them."""

import numpy as np

from sdprecon.config.scanner import ScannerSection
from sdprecon.geometry.grid import Grid
from sdprecon.projection.tof_bins import TofBins

RING = {"detectors": 64, "radius_mm": 150, "bins": 31}
PARALLEL = {"geometry": "parallel", "views": 20, "bins": 33, "bin_size_mm": 6}
RINGS = RING | {"rings": 6, "ring_pitch_mm": 8}
TOF = {"bins": 15, "bin_ps": 220, "fwhm_ps": 400}
SLICE, VOLUME = Grid((32, 32, 1), (6, 6, 4)), Grid((32, 32, 11), (6, 6, 4))


def layout_of(*keys, **more):
    """The layout of a config's `scanner` section."""
    merged = {name: value for part in (*keys, more) for name, value in part.items()}
    return ScannerSection.model_validate(merged).layout()


def every_bin(layout):
    """All TOF bins, so that values reshape to (views, bins, planes, TOF bins)."""
    paths, planes, count = layout.views * layout.bins, layout.planes, layout.tof.bins
    plane, tof_bin = np.indices((paths, planes, count), np.uint16)[1:].reshape(2, -1)
    return TofBins(np.arange(paths + 1) * planes * count, plane, tof_bin)


def listed_bins(chosen):
    """The TOF bins where a (views, bins, planes, TOF bins) mask is true."""
    plane, tof_bin = (index.astype(np.uint16) for index in np.nonzero(chosen)[2:])
    return TofBins(np.concatenate([[0], np.cumsum(chosen.sum(axis=(2, 3)))]), plane, tof_bin)


def places(grid):
    """x, y and z of the voxel centres, which broadcast to the grid's shape."""
    return np.ix_(*(grid.axis_mm(axis) for axis in range(3)))


def blob(grid, centre_mm, sigma_mm):
    squared = sum((axis - at) ** 2 for axis, at in zip(places(grid), centre_mm, strict=True))
    return np.exp(-squared / (2 * sigma_mm**2)).astype(np.float32)


def cylinder(grid, radius_mm, x_mm=0.0, y_mm=0.0):
    """Each voxel's share inside a cylinder that runs through all slices."""
    fine = Grid((8 * grid.shape[0], 8 * grid.shape[1], 1), np.divide(grid.voxel_mm, 8).tolist())
    x, y, _ = places(fine)
    inside = np.hypot(x + grid.centre_mm[0] - x_mm, y + grid.centre_mm[1] - y_mm) < radius_mm
    shares = inside.reshape(grid.shape[0], 8, grid.shape[1], 8, 1).mean(axis=(1, 3))
    return np.broadcast_to(shares, grid.shape).astype(np.float32, order="C")


def line_points(layout, t):
    """x, y and z at depth t of each (view, bin, plane), by the conventions of docs/data.md."""
    phi, s = layout.angles()[:, None, None], layout.radial_mm()[:, None]
    z = layout.axial_mm() - t * layout.slopes()[:, layout.segment_of_plane()]
    return s * np.cos(phi) + t * np.sin(phi), s * np.sin(phi) - t * np.cos(phi), z


def distance(ours, theirs):
    return np.linalg.norm(np.subtract(ours, theirs, dtype=float)) / np.linalg.norm(theirs)
