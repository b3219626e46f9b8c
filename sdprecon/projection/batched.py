"""What the 3D projectors share: they work through batches of paths, on several threads."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import Projector, RatioFn
from sdprecon.projection.batches import Batch, even_cuts, packed, paths_of, visiting_order


class BatchedProjector(Projector):
    """A projector whose kernels take one batch at a time.

    A subclass supplies the kernels and their buffers, and sets `starts` if paths differ in size.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int) -> None:
        super().__init__(layout, grid)
        self.threads = threads

    @abstractmethod
    def _put(self, image: np.ndarray) -> None:
        """Take the image that `_project` is to read."""

    @abstractmethod
    def _project(self, values: np.ndarray, batch: Batch) -> None:
        """Fill the batch's places in `values` with the integrals of that image."""

    @abstractmethod
    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        """Run `work(target, part)` on every thread, and return the targets' sum on the grid."""

    @abstractmethod
    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        """Add the back projection of the batch's values to the padded image `target`."""

    @abstractmethod
    def _rows(self, paths: np.ndarray) -> np.ndarray:
        """How many rows of voxels are walked for each path, which measures its work."""

    def _sizes(self, paths: np.ndarray) -> np.ndarray:
        return self.starts[paths + 1] - self.starts[paths]

    def plan(self, views: np.ndarray, wanted: np.ndarray, include_misses: bool) -> list[Batch]:
        paths = paths_of(views, self.layout.bins)[visiting_order(views, self.layout.bins)]
        paths = paths[wanted.ravel()[paths] & (include_misses | (self._rows(paths) > 0))]
        cuts = even_cuts(self._rows(paths), self._sizes(paths), self.threads)
        return [packed(part, self._sizes(part)) for part in np.split(paths, cuts)]

    def _in_place(self, views: np.ndarray, whole_scan: bool = False) -> list[Batch]:
        """Batches whose values lie in the array of these views, or in that of the whole scan."""
        paths, order = paths_of(views, self.layout.bins), visiting_order(views, self.layout.bins)
        sizes = self._sizes(paths)
        places = self.starts[paths] if whole_scan else np.cumsum(sizes) - sizes
        cuts = even_cuts(self._rows(paths)[order], sizes[order], self.threads)
        return [Batch(paths[part], places[part]) for part in np.split(order, cuts)]

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        self._put(image)
        out, batches = np.empty(self.values_shape(views), np.float32), self._in_place(views)
        run_pieces(self.threads, len(batches), lambda n: self._project(out.ravel(), batches[n]))
        return out

    def _back(self, values: np.ndarray, views: np.ndarray, whole_scan: bool = False) -> np.ndarray:
        batches = self._in_place(views, whole_scan)

        def work(target: np.ndarray, part: int) -> None:
            for batch in batches[part :: self.threads]:
                self._backproject(target, values.ravel(), batch)

        return self._gather(work)

    def back_from_scan(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        return self._back(self._of_scan(values), self._checked(views), whole_scan=True)

    def forward_back(
        self, image: np.ndarray, plan: list[Batch], to_ratios: RatioFn, back: bool
    ) -> tuple[Any, list[Any]]:
        self._put(self._on_grid(image))
        results: list[Any] = [None] * len(plan)

        def ratios_of(n: int) -> np.ndarray:
            values = np.empty(plan[n].size, np.float32)
            self._project(values, plan[n])
            results[n] = to_ratios(values, plan[n])
            return values

        def work(target: np.ndarray, part: int) -> None:
            for n in range(part, len(plan), self.threads):
                self._backproject(target, ratios_of(n), plan[n])

        if back:
            return self._gather(work), results
        run_pieces(self.threads, len(plan), ratios_of)
        return None, results
