"""The interface that all projectors share, and its checks of shapes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sdprecon.compute.simd import kernel_ready
from sdprecon.geometry.grid import Grid, check_scale
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batches import Batch, packed

# Turns a packed batch's line integrals, in place, into the values to back-project. Its result is
# passed on to the caller of `forward_back`.
RatioFn = Callable[[np.ndarray, Batch], Any]


class Rows(Protocol):
    """Some rows of a projection, whose values are flat."""

    def forward(self, image: np.ndarray) -> np.ndarray: ...

    def back(self, values: np.ndarray) -> np.ndarray: ...


class Projector(ABC):
    """Computes the line integrals of an image, and the exact adjoint of that operation.

    Lengths are in mm, so an integral has the image's unit times mm. Attenuation, normalisation and
    the PSF are not included. An instance reuses its buffers, so two threads must not call it at
    once. Shapes are checked here because the kernels check nothing.

    In the flat array of the whole scan's values, those of path number n begin at `starts[n]`.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        check_scale(layout, grid)
        self.layout, self.grid = layout, grid
        self.starts = np.arange(layout.views * layout.bins + 1) * layout.planes

    def forward(self, image: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Return the line integrals of an (x, y, z) image, as float32 of shape `values_shape`.

        `views` holds the indices of the views to project, by default all. The result has them in
        the order given.
        """
        return self._forward(self._on_grid(image), self._checked(views))

    def back(self, values: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Back-project `values` to a float32 (x, y, z) image.

        This is the transpose of `forward`, not its inverse. `values` must hold only the chosen
        `views`, in the same order.
        """
        views = self._checked(views)
        if values.shape != self.values_shape(views):
            raise ValueError(f"expected shape {self.values_shape(views)}, not {values.shape}")
        return self._back(kernel_ready(values), views)

    def back_from_scan(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Back-project some views of `values`, which holds all views, without copying them out."""
        return self.back(self._of_scan(values)[views], views)

    def plan(self, views: np.ndarray, wanted: np.ndarray, include_misses: bool) -> list[Batch]:
        """Return the packed batches of these views for `forward_back`. They may be used again.

        Paths that the boolean (views, bins) array `wanted` does not mark may be left out. So may
        those that miss the image, unless `include_misses` is set.
        """
        bins, planes = self.layout.shape[1:]
        return [packed(views * bins, np.full(len(views), bins * planes))]

    def forward_back(
        self, image: np.ndarray, plan: list[Batch], to_ratios: RatioFn, back: bool
    ) -> tuple[Any, list[Any]]:
        """Forward-project an image, apply `to_ratios` in place, and back-project if `back` is set.

        Return the back projection or None, and the result of `to_ratios` for each batch. The 3D
        projectors do all three steps batch by batch, so no sinogram is ever stored. `to_ratios` may
        be called from several threads at once.
        """
        views = plan[0].paths // self.layout.bins
        values = self._forward(self._on_grid(image), views)
        results = [to_ratios(values.ravel(), plan[0])]
        return self._back(values, views) if back else None, results

    @abstractmethod
    def few(self, entries: np.ndarray, threads: int) -> Rows:
        """Return the projector onto a few of the whole scan's values, whose indices must rise."""

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        """Return the shape that `forward` gives and `back` takes for these views."""
        return len(views), self.layout.bins, self.layout.planes

    def _on_grid(self, image: np.ndarray) -> np.ndarray:
        if image.shape != self.grid.shape:
            raise ValueError(f"expected an image of shape {self.grid.shape}, not {image.shape}")
        return image

    def _of_scan(self, values: np.ndarray) -> np.ndarray:
        if values.size != self.starts[-1]:
            raise ValueError(f"expected {self.starts[-1]} values, not {values.size}")
        return kernel_ready(values)

    def _checked(self, views: np.ndarray | None) -> np.ndarray:
        if views is None:
            return np.arange(self.layout.views)
        views = np.array(views, np.int64)
        numbers = views.tolist()
        if not numbers or min(numbers) < 0 or max(numbers) >= self.layout.views:
            raise ValueError(f"expected one or more views in 0..{self.layout.views - 1}")
        return views

    @abstractmethod
    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray: ...
