"""What a cylinder's projectors with and without TOF share: their buffers and their paths."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.compute.padded import PaddedSums
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import sparse_rows
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.cylinder.paths import Columns, Paths, tube_widths
from sdprecon.projection.cylinder.row_kernels import MatrixRows, ObliqueLines

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class PathWalker(BatchedProjector):
    """A projector whose kernels walk a batch of transaxial paths through a column-wise image.

    A subclass supplies the kernels, which read the image from `_source`.
    """

    def __init__(
        self, layout: Layout, grid: Grid, columns: Columns, paths: Paths, threads: int
    ) -> None:
        super().__init__(layout, grid, threads)
        self.columns, self.paths = columns, paths
        self._widths = tube_widths(layout, grid)
        self._new_buffers()

    def _new_buffers(self) -> None:
        self._source = self.columns.buffer()
        self._targets = PaddedSums(self._source)

    def _put(self, image: np.ndarray) -> None:
        self.columns.put(self._source, image)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self.columns.on_grid(self._targets.gather(work))

    @abstractmethod
    def _list(
        self, out: MatrixRows, lines: ObliqueLines, plane: np.ndarray, tof_bin: np.ndarray
    ) -> None:
        """List the voxels and weights of some bins, which lie on these lines."""

    def matrix_of(self, path: np.ndarray, plane: np.ndarray, tof_bin: np.ndarray) -> csr_array:
        """Return what `matrix` does, for any few bins. Without TOF, `tof_bin` is ignored."""
        layout, columns = self.layout, self.columns
        segment = layout.segment_of_plane()[plane]
        slope, width = layout.slopes()[path % layout.bins, segment], self._widths[segment]
        slice_ = columns.centre + layout.axial_mm()[plane] / columns.slice_mm
        lines = ObliqueLines(path, slice_, -slope / columns.slice_mm, width, np.hypot(1, slope))
        shape = self._source.shape
        # In each row a ray touches two columns, twice its width in slices, and two nodes.
        most = 8 * self.paths.rays * int((self._rows(path) * width).sum())
        rows = sparse_rows(
            len(path),
            math.prod(shape),
            most,
            lambda to: self._list(MatrixRows(*to, shape), lines, plane, tof_bin),
        )
        return columns.matrix_on_grid(rows)

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        return self.paths.stop_row.ravel()[paths] - self.paths.first_row.ravel()[paths]
