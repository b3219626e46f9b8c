"""What a cylinder's projectors with and without TOF share: their buffers and their paths."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sdprecon.compute.padded import PaddedSums
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.cylinder.paths import Columns, Paths
from sdprecon.projection.cylinder.sparse import LineWalk


class PathWalker(BatchedProjector):
    """A projector whose kernels walk a batch of transaxial paths through a column-wise image.

    A subclass supplies the kernels, which read the image from `_source`.
    """

    def __init__(
        self, layout: Layout, grid: Grid, columns: Columns, paths: Paths, threads: int
    ) -> None:
        super().__init__(layout, grid, threads)
        self._columns, self._paths = columns, paths
        self._source = columns.buffer()
        self._targets = PaddedSums(self._source)

    def _put(self, image: np.ndarray) -> None:
        self._columns.put(self._source, image)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self._columns.on_grid(self._targets.gather(work))

    @abstractmethod
    def _new_walk(self) -> LineWalk: ...

    @cached_property
    def walk(self) -> LineWalk:
        """The tables with which single lines get this projector's weights."""
        return self._new_walk()

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        return self._paths.stop_row.ravel()[paths] - self._paths.first_row.ravel()[paths]
