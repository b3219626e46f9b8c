"""The 3D projector without time of flight."""

import math

import numpy as np

from sdprecon.compute.simd import LANES, NATIVE, aligned_zeros, round_up
from sdprecon.geometry.grid import Grid, check_scale
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder import line_kernels as kernels
from sdprecon.projection.cylinder.paths import (
    Columns,
    Paths,
    farthest_t_mm,
    has_tubes,
    plane_steps,
    trace_paths,
)
from sdprecon.projection.cylinder.sparse import LineWalk, WalkedRows, entries_of_lines
from sdprecon.projection.cylinder.walker import PathWalker
from sdprecon.projection.tof_response import coverage_table


class LineProjector(PathWalker):
    """Computes line integrals for a cylindrical scanner by the method of Joseph (1982).

    That method interpolates the image linearly where a line crosses each row of voxels;
    `line_kernels` explains how it is made fast. Only voxels within `radius_mm` of the scanner's
    axis are sure to be projected in full.

    Given a TOF layout it gives the sum over the TOF bins. That is less than the whole line integral
    if the bins do not cover the whole line. If they measure along oblique lines, the share that
    they miss is right for the mean of a path's planes, and not for each.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int, radius_mm: float) -> None:
        check_scale(layout, grid)
        # With few registers, the running sums of several vectors would spill to memory.
        columns = Columns(layout, grid, threads, wide=NATIVE == LANES)
        paths = trace_paths(layout, grid, columns, radius_mm)
        super().__init__(layout, grid, columns, paths, threads)
        self._segments = _segments(layout, grid, columns, paths)

    def _new_walk(self) -> LineWalk:
        return LineWalk(self, self._columns, self._paths, self._segments.coverage)

    def few(self, entries: np.ndarray, threads: int) -> WalkedRows:
        return WalkedRows(self.walk, entries_of_lines(entries, self.layout))

    def _scratch(self) -> kernels.Scratch:
        segments = self._segments
        stride, count = self._paths.lanes + segments.padding, len(segments.samples)
        samples = int(segments.buffer_at[-1]) + round_up(segments.samples[-1]) + 3 * LANES
        sizes = ((kernels.BLOCK_ROWS + 5) * stride, samples, samples, self.layout.planes + LANES)
        slab, ends, crossings, line = map(aligned_zeros, sizes)
        crossing_tables = np.empty((count, 5), np.int64), np.empty((count, 2), np.float32)
        # Rounding can put a crossing just before the first row, so a row of zeros lies there.
        return kernels.Scratch(slab[stride:], ends, crossings, line, *crossing_tables)

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        tables = self._paths, self._segments, self._scratch()
        kernels.project_lines(values, self._source.flat, batch, *tables)

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        tables = self._paths, self._segments, self._scratch()
        kernels.backproject_lines(target, values, batch, *tables)


def _segments(layout: Layout, grid: Grid, columns: Columns, paths: Paths) -> kernels.Segments:
    planes, step = np.array([s.planes for s in layout.segments]), plane_steps(layout, grid)
    # A tube that is a ring pitch wide is three lines, weighted 1/4, 1/2, 1/4.
    samples = np.where(step == 1, planes, 2 * planes + 1)
    first_slice = columns.centre - samples // 2
    room = np.array([round_up(count + 1) + LANES for count in samples])
    slopes = layout.slopes()
    rise = -slopes / columns.slice_mm
    shift = np.abs(rise * farthest_t_mm(paths)[:, None]).max(axis=0) + 3
    outside = np.maximum(shift - first_slice, first_slice + samples + shift - columns.lanes)
    return kernels.Segments(
        first_slice=first_slice,
        samples=samples,
        buffer_at=LANES + np.cumsum(room) - room,
        first_plane=np.cumsum(planes) - planes,
        planes=planes,
        step=step,
        side=0.25 if has_tubes(layout, grid) else 0.0,
        rise=rise,
        stretch=np.hypot(1, slopes),
        padding=round_up(max(math.ceil(outside.max()), 1)),
        coverage=_coverage(layout, float(farthest_t_mm(paths).max())),
    )


def _coverage(layout: Layout, farthest_mm: float) -> np.ndarray:
    """All planes of a path share the running sums, and so take the mean of their coverages."""
    stretch = layout.tof_stretch()
    table = coverage_table(layout.tof, farthest_mm * stretch.max())
    if not len(table):
        return table.reshape(0, 0)
    if not layout.has_oblique_tof:
        return table[None]
    t_mm, mean = np.arange(farthest_mm + 3), np.zeros((layout.bins, 1))
    for segment, factors in zip(layout.segments, stretch.T, strict=True):
        caught = np.interp(factors[:, None] * t_mm, np.arange(len(table)), table)
        mean = mean + caught * (segment.planes / layout.planes)
    return mean.astype(np.float32)
