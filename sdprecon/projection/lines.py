"""The 3D projector without time of flight."""

import math

import numpy as np

from sdprecon.compute.padded import PaddedSums
from sdprecon.compute.simd import LANES, aligned_zeros, round_up
from sdprecon.compute.threads import run_pieces
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection import line_kernels as kernels
from sdprecon.projection.base import Projector
from sdprecon.projection.paths import Columns, Paths, has_tubes, plane_steps, trace_paths
from sdprecon.projection.timing import coverage_table

_PIECES_PER_THREAD = 12
_ROWS_PER_PATH = 40  # what a path costs besides its rows


class LineProjector(Projector):
    """Computes line integrals for a cylindrical scanner by Joseph's method.

    That method interpolates the image linearly where a line crosses each row of voxels;
    `line_kernels` explains how it is made fast. Only voxels within `radius_mm` of the scanner's
    axis are sure to be projected in full.

    Given a TOF layout it gives the sum over the TOF bins. That is less than the whole line integral
    if the bins do not cover the whole line.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int, radius_mm: float) -> None:
        super().__init__(layout, grid)
        self._threads = threads
        self._columns = Columns(layout, grid, threads)
        self._paths = paths = trace_paths(layout, grid, self._columns, radius_mm)
        self._segments = _segments(layout, grid, self._columns, paths)
        self._source = self._columns.buffer()
        self._targets = PaddedSums(self._source)

    def _scratch(self) -> kernels.Scratch:
        segments = self._segments
        stride = self._paths.lanes + segments.padding
        samples = int(segments.buffer_at[-1]) + round_up(segments.samples[-1]) + 3 * LANES
        sizes = ((kernels.BLOCK_ROWS + 4) * stride, samples, samples, self.layout.planes + LANES)
        return kernels.Scratch(*map(aligned_zeros, sizes))

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        self._columns.put(self._source, image)
        out = np.empty(self.values_shape(views), np.float32)

        parts = (
            1 if self._threads == 1 else math.ceil(_PIECES_PER_THREAD * self._threads / len(views))
        )

        def work(piece: int) -> None:
            (n, part), bins = divmod(piece, parts), self.layout.bins
            kernels.project_lines(
                out[n].ravel(), self._source.flat, views[n], self._paths, self._segments,
                self._scratch(), bins * part // parts, bins * (part + 1) // parts,
            )  # fmt: skip

        run_pieces(self._threads, len(views) * parts, work)
        return out

    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        rows = (self._paths.stop_row - self._paths.first_row)[views].ravel()
        cuts, bins = _cuts(rows + _ROWS_PER_PATH, self._threads), self.layout.bins

        def work(target: np.ndarray, part: int) -> None:
            scratch = self._scratch()
            for n, view in enumerate(views):
                first, stop = (min(max(cut - n * bins, 0), bins) for cut in cuts[part : part + 2])
                kernels.backproject_lines(
                    target, values[n].ravel(), view, self._paths, self._segments, scratch,
                    first, stop,
                )  # fmt: skip

        return self._columns.on_grid(self._targets.gather(work))


def _segments(layout: Layout, grid: Grid, columns: Columns, paths: Paths) -> kernels.Segments:
    planes, step = np.array([s.planes for s in layout.segments]), plane_steps(layout, grid)
    # A tube that is a ring pitch wide is three lines, weighted 1/4, 1/2, 1/4.
    samples = np.where(step == 1, planes, 2 * planes + 1)
    first_slice = columns.centre - samples // 2
    room = np.array([round_up(count + 1) + LANES for count in samples])
    slopes = layout.slopes()
    rise = -slopes / columns.slice_mm
    shift = np.abs(rise * farthest_depth(paths)[:, None]).max(axis=0) + 3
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
        coverage=coverage_table(layout.tof, float(farthest_depth(paths).max())),
    )


def farthest_depth(paths: Paths) -> np.ndarray:
    """Return the largest |t| in mm that each radial bin's path reaches in any view."""
    ends = paths.depth_mm + np.array([paths.first_row, paths.stop_row]) * paths.step_mm[:, None]
    return np.where(paths.stop_row > paths.first_row, np.abs(ends), 0).max(axis=(0, 1))


def _cuts(work: np.ndarray, parts: int) -> list[int]:
    """Boundaries of consecutive ranges with nearly equal work."""
    middles = np.cumsum(work) - work / 2
    inner = np.searchsorted(middles, work.sum() * np.arange(1, parts) / parts)
    return [0, *inner.tolist(), len(work)]
