"""Where the transaxial path of each (view, bin) runs through a column-wise image.

All planes of one view and bin share that path. It is walked row by row along the image axis that
it follows most closely, interpolating between two z-columns in each row (Joseph's method).
"""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.compute.padded import Padded
from sdprecon.compute.simd import LANES, round_up
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.filters import AxisFilter


class Paths(NamedTuple):
    """Tables that say where the transaxial path of each view and radial bin crosses the image.

    In row r, for `first_row <= r < stop_row`, the path is at column `across + r * drift`. Its
    position t along the line is then `t_mm + r * step_mm`. Rows count from 0, but columns count
    from the zero border, so the image's first column is 1.
    """

    axis: np.ndarray  # (views,) 0 where rows are x, 1 where they are y
    drift: np.ndarray  # (views,)
    step_mm: np.ndarray  # (views,) signed
    ray_spacing: np.ndarray  # (views, bins) in columns
    across: np.ndarray  # (views, bins)
    t_mm: np.ndarray  # (views, bins)
    first_row: np.ndarray  # (views, bins)
    stop_row: np.ndarray  # (views, bins)
    rays: int  # side by side in one bin, so that small voxels do not fall between bins
    rows: tuple[int, int]  # along x and y
    strides: tuple[int, int]
    lanes: int  # floats in one column
    width: tuple[int, ...]  # its length is the number of vectors that are read at once


class Columns:
    """The storage that the 3D kernels want: padded z-columns, on slices of half the ring pitch.

    An image whose slices lie elsewhere is resampled on the way in, and by the transpose on the way
    out. `centre` is the index of the slice at z = 0, and `lanes` is the length of a column: the
    number of slices, rounded up to a multiple of the 16, 32 or 48 that the kernels read at once.
    Only `wide` columns are read more than 16 at once.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int, wide: bool = True) -> None:
        self.slice_mm = layout.scanner.ring_pitch_mm / 2
        self._resample: tuple[AxisFilter, AxisFilter] | None = None
        nx, ny, self.slices = grid.shape
        places = grid.axis_mm(2) / self.slice_mm
        self.centre = -round(places[0])
        if layout.scanner.rings == 1 and self.slices == 1:
            self.centre = 0
        elif (
            abs(grid.voxel_mm[2] / self.slice_mm - 1) > 0.01
            or np.abs(places + self.centre - np.arange(self.slices)).max() > 0.01
        ):
            self.centre = layout.scanner.rings
            self.slices = 2 * self.centre + 1
            lattice = np.arange(self.slices) - self.centre
            matrix = _resampling(lattice, places, grid.voxel_mm[2] / self.slice_mm)
            self._resample = AxisFilter(matrix, 2, threads), AxisFilter(matrix.T, 2, threads)
        # Each walk along a path costs about as much as reading 0.7 vectors more.
        choices = (1, 2, 3) if wide else (1,)
        vectors = min(choices, key=lambda n: math.ceil(self.slices / n / LANES) * (n + 0.7))
        self.width, self.lanes = (0,) * vectors, round_up(self.slices, vectors * LANES)
        # An odd number of columns spreads the rows over the cache's sets.
        self.strides = (((ny + 3) | 1) * self.lanes, self.lanes)
        self._shape, self._threads = (nx, ny, self.slices), threads

    def buffer(self) -> Padded:
        """Return a new buffer of zeros with this storage."""
        size = (self._shape[0] + 3) * self.strides[0]
        return Padded(self._shape, (sum(self.strides), *self.strides), size, self._threads)

    def put(self, buffer: Padded, image: np.ndarray) -> None:
        """Copy an (x, y, z) image on the grid into `buffer`, resampling it in z if need be."""
        buffer.put(self._resample[0](image) if self._resample else image)

    def on_grid(self, image: np.ndarray) -> np.ndarray:
        """Bring a back projection from these slices to the grid's.

        This is the transpose of the resampling in `put`, not its inverse.
        """
        return self._resample[1](image) if self._resample else image

    def on_slices(self, weights: np.ndarray) -> np.ndarray:
        """Turn rows of weights of these slices into rows of weights of the grid's."""
        if not self._resample:
            return weights
        return np.einsum("...s,sz", weights, self._resample[0].matrix)


def _resampling(lattice: np.ndarray, places: np.ndarray, thickness: float) -> np.ndarray:
    """Interpolates thick slices, averages thin ones, and is zero outside the image."""
    weights = np.maximum(0, 1 - np.abs(lattice[:, None] - places) / max(thickness, 1))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    low, high = places[0] - thickness / 2, places[-1] + thickness / 2
    inside = np.minimum(lattice + 0.5, high) - np.maximum(lattice - 0.5, low)
    return weights * np.maximum(inside, 0)[:, None]


def trace_paths(layout: Layout, grid: Grid, columns: Columns, radius_mm: float) -> Paths:
    """Work out where the path of every view and radial bin crosses the grid.

    Rows are left out where the path is outside the image or the detector ring, or too far from the
    axis to touch a voxel within `radius_mm` of it.
    """
    phi, s = layout.angles(), layout.radial_mm()
    voxel, first = np.array(grid.voxel_mm[:2]), np.array(grid.first_mm()[:2])
    normal = np.stack([np.cos(phi), np.sin(phi)], axis=1)
    direction = np.stack([np.sin(phi), -np.cos(phi)], axis=1)
    axis = np.argmax(np.abs(direction) / voxel, axis=1)
    other, each = 1 - axis, np.arange(layout.views)

    def by_view(values: np.ndarray) -> np.ndarray:
        return values[:, None]

    step = voxel[axis] / direction[each, axis]
    drift = step * direction[each, other] / voxel[other]
    t_mm = (by_view(first[axis]) - by_view(normal[each, axis]) * s) / by_view(direction[each, axis])
    across_mm = by_view(normal[each, other]) * s + by_view(direction[each, other]) * t_mm
    across = (across_mm - by_view(first[other])) / by_view(voxel[other]) + 1

    strip = layout.strip_mm()
    rays = max(1, math.ceil(strip.max() / voxel.min() - 0.25))
    ray_spacing = strip / rays / by_view(voxel[other] * np.abs(normal[each, other]))

    outer = radius_mm + 1.5 * voxel.max() + strip.max()
    reach = np.minimum(np.sqrt(np.maximum(outer**2 - s**2, 0)), layout.half_chord_mm())
    by_reach = np.sort([(-reach - t_mm) / by_view(step), (reach - t_mm) / by_view(step)], axis=0)
    margin, sizes = ray_spacing * (rays - 1) / 2, np.array(grid.shape[:2])
    edges = np.array([-margin - across, by_view(sizes[other]) + 1 + margin - across])
    by_edge = np.sort(edges / by_view(np.where(np.abs(drift) < 1e-12, 1e-12, drift)), axis=0)
    first_row = np.clip(np.ceil(np.maximum(by_reach[0], by_edge[0])), 0, by_view(sizes[axis]))
    stop_row = np.clip(
        np.ceil(np.minimum(by_reach[1], by_edge[1])), first_row, by_view(sizes[axis])
    )
    return Paths(
        axis, drift, step, ray_spacing, across, t_mm,
        first_row.astype(np.int64), stop_row.astype(np.int64),
        rays, (grid.shape[0], grid.shape[1]), columns.strides, columns.lanes, columns.width,
    )  # fmt: skip


def farthest_t_mm(paths: Paths) -> np.ndarray:
    """Return the largest |t| in mm that each radial bin's path reaches in any view."""
    ends = paths.t_mm + np.array([paths.first_row, paths.stop_row]) * paths.step_mm[:, None]
    return np.where(paths.stop_row > paths.first_row, np.abs(ends), 0).max(axis=(0, 1))


def plane_steps(layout: Layout, grid: Grid) -> np.ndarray:
    """Return the distance between the planes of each segment, in slices of half the ring pitch."""
    if layout.scanner.rings == 1 and grid.shape[2] == 1:
        return np.ones(1, np.int64)
    return np.array([segment.step for segment in layout.segments])


def tube_widths(layout: Layout, grid: Grid) -> np.ndarray:
    """Return how many slices a line of each segment reaches to either side: 1, or as a tube 2."""
    return np.minimum(plane_steps(layout, grid), 2 if has_tubes(layout, grid) else 1)


def has_tubes(layout: Layout, grid: Grid) -> bool:
    """Whether a plane of one ring difference is three lines side by side along z, or one line.

    It is a ring pitch wide. Slices that are as thick bring that width themselves, so one line
    serves, and a direct plane then sees only the slice that fills its ring.
    """
    return grid.voxel_mm[2] < 0.99 * layout.scanner.ring_pitch_mm
