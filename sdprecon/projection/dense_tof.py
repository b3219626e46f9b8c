"""The TOF projector onto every bin, for callers who hold dense TOF sinograms."""

import math
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import Projector
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.tof_bins import TofBins

_SPARSE_BINS = 2**24  # bins in the list, which bounds the working memory
_LINES_AT_ONCE = 1024


class DenseTofProjector(Projector):
    """A time-of-flight projector whose sinograms have shape (TOF bins, views, bins, planes).

    It runs the sparse `TofProjector` on a few views at a time, which bounds the working memory. The
    list of all bins of that many views is made once, and is reused for each group of views.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int) -> None:
        super().__init__(layout, grid)
        assert layout.tof is not None
        self._threads = threads
        self._view_shape = layout.bins, layout.planes, layout.tof.bins
        self._group = min(max(_SPARSE_BINS // math.prod(self._view_shape), 1), layout.views)
        plane, tof_bin = np.indices(self._view_shape[1:], np.uint16).reshape(2, -1)
        paths = self._group * layout.bins
        self._plane, self._tof_bin = np.tile(plane, paths), np.tile(tof_bin, paths)
        self._sparse = TofProjector(layout, grid, self._all_bins_of(np.arange(1)), threads)

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return self._view_shape[2], len(views), *self._view_shape[:2]

    def few(self, entries: np.ndarray, threads: int) -> NoReturn:
        raise NotImplementedError("no solver works on dense TOF sinograms")

    def _all_bins_of(self, views: np.ndarray) -> TofBins:
        sizes = np.zeros((self.layout.views, self.layout.bins), np.int64)
        sizes[views] = math.prod(self._view_shape[1:])
        starts = np.concatenate([[0], np.cumsum(sizes)])
        return TofBins(starts, self._plane[: starts[-1]], self._tof_bin[: starts[-1]])

    def _groups(self, views: np.ndarray) -> Iterator[slice]:
        for first in range(0, len(views), self._group):
            part = slice(first, first + self._group)
            self._sparse.use(self._all_bins_of(views[part]))
            yield part

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        out = np.empty(self.values_shape(views), np.float32)
        for part in self._groups(views):
            self._reorder(out[:, part], self._sparse.forward(image, views[part]), to_dense=True)
        return out

    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        image = np.zeros(self.grid.shape, np.float32)
        sparse = np.empty(len(self._plane), np.float32)
        for part in self._groups(views):
            values_of_group = sparse[: values[:, part].size]
            self._reorder(values[:, part], values_of_group, to_dense=False)
            image += self._sparse.back(values_of_group, views[part])
        return image

    def _reorder(self, dense: np.ndarray, sparse: np.ndarray, to_dense: bool) -> None:
        """Copy between (TOF bins, lines) and (lines, TOF bins), in pieces that fit the cache."""
        pair = dense.reshape(len(dense), -1).T, sparse.reshape(-1, len(dense))
        target, source = pair if to_dense else pair[::-1]

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, _LINES_AT_ONCE):
                lines = slice(first, min(first + _LINES_AT_ONCE, stop))
                target[lines] = source[lines]

        run_ranges(self._threads, len(source), work, len(dense))


def each_tof_bin(
    layout: Layout, grid: Grid, threads: int, radius_mm: float = math.inf
) -> Iterator[TofProjector]:
    """Give a projector onto all lines for each TOF bin in turn. Its values are flat sinograms."""
    assert layout.tof is not None
    lines = math.prod(layout.shape)
    bins = TofBins(
        np.arange(0, lines + 1, layout.planes, dtype=np.int64),
        np.tile(np.arange(layout.planes, dtype=np.uint16), layout.views * layout.bins),
        np.zeros(lines, np.uint16),
    )
    projector = TofProjector(layout, grid, bins, threads, radius_mm)
    for tof_bin in range(layout.tof.bins):
        bins.tof_bin[:] = tof_bin
        yield projector
