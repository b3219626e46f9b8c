"""The projector of a list of events that is sorted by the paths of a nearby cylinder."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode.course_kernels import Lines
from sdprecon.projection.listmode.ray_projector import RayProjector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class EventProjector(BatchedProjector):
    """Projects `lines`, of which those of the layout's path n begin at `starts[n]`.

    The layout only groups the lines into views. Values are flat, as those of `TofProjector`.
    """

    def __init__(
        self, layout: Layout, projector: RayProjector, lines: Lines, starts: np.ndarray
    ) -> None:
        super().__init__(layout, projector.grid, projector.threads)
        self._projector, self._lines, self.starts = projector, lines, starts

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return (int(np.diff(self.starts[:: self.layout.bins])[views].sum()),)

    def matrix(self, entries: np.ndarray) -> "csr_array":
        return self._projector.matrix(entries, self._lines)

    def _put(self, image: np.ndarray) -> None:
        self._projector.put(image)

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        self._projector.project(values, batch, self.starts, self._lines)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self._projector.gather(work)

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        self._projector.backproject(target, values, batch, self.starts, self._lines)

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        return self._sizes(paths) * self.grid.shape[0]
