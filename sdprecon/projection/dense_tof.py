"""The TOF projector onto every bin, for callers who hold dense TOF sinograms."""

import math
from collections.abc import Iterator

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import Projector
from sdprecon.projection.tof import TofProjector
from sdprecon.projection.tof_bins import TofBins

_LISTED = 2**24  # bins in the list, which bounds the working memory


class DenseTofProjector(Projector):
    """A time-of-flight projector whose sinograms have shape (TOF bins, views, bins, planes).

    It runs the sparse `TofProjector` on a few views at a time, which bounds the working memory. The
    list of all bins of that many views is made once, and is reused for each group of views.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int) -> None:
        super().__init__(layout, grid)
        assert layout.tof is not None
        self._view_shape = layout.bins, layout.planes, layout.tof.bins
        self._group = min(max(_LISTED // math.prod(self._view_shape), 1), layout.views)
        plane, tof_bin = np.indices(self._view_shape[1:], np.uint16).reshape(2, -1)
        paths = self._group * layout.bins
        self._plane, self._tof_bin = np.tile(plane, paths), np.tile(tof_bin, paths)
        self._sparse = TofProjector(layout, grid, self._listed(np.arange(1)), threads)

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return self._view_shape[2], len(views), *self._view_shape[:2]

    def _listed(self, views: np.ndarray) -> TofBins:
        sizes = np.zeros((self.layout.views, self.layout.bins), np.int64)
        sizes[views] = math.prod(self._view_shape[1:])
        starts = np.concatenate([[0], np.cumsum(sizes)])
        return TofBins(starts, self._plane[: starts[-1]], self._tof_bin[: starts[-1]])

    def _groups(self, views: np.ndarray) -> Iterator[slice]:
        for first in range(0, len(views), self._group):
            part = slice(first, first + self._group)
            self._sparse.use(self._listed(views[part]))
            yield part

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        out = np.empty(self.values_shape(views), np.float32)
        for part in self._groups(views):
            values = self._sparse.forward(image, views[part]).reshape(-1, *self._view_shape)
            out[:, part] = np.moveaxis(values, 3, 0)
        return out

    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        image = np.zeros(self.grid.shape, np.float32)
        for part in self._groups(views):
            image += self._sparse.back(np.moveaxis(values[:, part], 0, 3).ravel(), views[part])
        return image
