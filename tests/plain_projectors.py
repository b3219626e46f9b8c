"""Plain, slow projectors that share no code with the fast ones: the oracle for tests."""

import numpy as np
from scipy import ndimage, sparse

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.tof_response import bin_centres_mm, bin_weight


def ray_matrix(layout: Layout, grid: Grid, view: int, rays: int = 32) -> sparse.csr_array:
    """One 2D view as the paper has it: the mean length of a strip's rays inside each pixel."""
    phi = layout.angles()[view]
    across = (np.arange(rays) + 0.5) / rays - 0.5
    s = (layout.radial_mm()[:, None] + layout.strip_mm()[:, None] * across).reshape(-1, 1)
    points, directions = (s * np.cos(phi), s * np.sin(phi)), (np.sin(phi), -np.cos(phi))
    low = [grid.first_mm()[axis] - grid.voxel_mm[axis] / 2 for axis in (0, 1)]
    crossings = [
        (low[axis] + np.arange(grid.shape[axis] + 1) * grid.voxel_mm[axis] - points[axis])
        / directions[axis]
        for axis in (0, 1)
        if abs(directions[axis]) > 1e-9
    ]
    t = np.sort(np.concatenate(crossings, axis=1), axis=1)
    middle, length = (t[:, 1:] + t[:, :-1]) / 2, np.diff(t, axis=1)
    i, j = (
        np.floor((points[axis] + middle * directions[axis] - low[axis]) / grid.voxel_mm[axis])
        for axis in (0, 1)
    )
    inside = (i >= 0) & (i < grid.shape[0]) & (j >= 0) & (j < grid.shape[1])
    bins = np.nonzero(inside)[0] // rays
    pixels = (i * grid.shape[1] + j)[inside].astype(np.int32)
    entries = (length[inside] / rays, (bins.astype(np.int32), pixels))
    return sparse.csr_array(sparse.coo_array(entries, shape=(layout.bins, grid.size)))


def joseph_view(layout: Layout, grid: Grid, image: np.ndarray, view: int) -> np.ndarray:
    """One 3D view, line by line: (bins, planes), or (bins, planes, TOF bins).

    A line is sampled once in each row that it crosses, by linear interpolation.
    """
    phi = layout.angles()[view]
    normal, direction = np.array([np.cos(phi), np.sin(phi)]), np.array([np.sin(phi), -np.cos(phi)])
    axis = int(np.argmax(np.abs(direction) / grid.voxel_mm[:2]))
    segment = layout.segment_of_plane()
    thin = grid.shape[2] > 1 and grid.voxel_mm[2] < layout.scanner.ring_pitch_mm
    tube = np.array([s.step == 2 and thin for s in layout.segments])[segment, None]
    result = []
    for s, slopes, half_chord in zip(
        layout.radial_mm(), layout.slopes(), layout.half_chord_mm(), strict=True
    ):
        t = (grid.axis_mm(axis) - s * normal[axis]) / direction[axis]
        t = t[np.abs(t) < half_chord]
        x, y = s * normal[:, None] + t * direction[:, None]
        z = layout.axial_mm()[:, None] - t * slopes[segment, None]
        side = tube * layout.scanner.ring_pitch_mm / 2
        samples = sum(
            weight * _sample(grid, image, x, y, z + offset * side)
            for offset, weight in ((-1, 0.25), (0, 0.5), (1, 0.25))
        )
        samples *= grid.voxel_mm[axis] / abs(direction[axis]) * np.hypot(1, slopes[segment, None])
        if layout.tof is None:
            result.append(np.sum(samples, axis=1))
        else:
            result.append(samples @ bin_weight(t[:, None] - bin_centres_mm(layout.tof), layout.tof))
    return np.array(result)


def _sample(grid: Grid, image: np.ndarray, *points_mm: np.ndarray) -> np.ndarray:
    indices = [
        (point - first) / size
        for point, first, size in zip(
            np.broadcast_arrays(*points_mm), grid.first_mm(), grid.voxel_mm, strict=True
        )
    ]
    return ndimage.map_coordinates(image, indices, float, order=1, mode="grid-constant")
