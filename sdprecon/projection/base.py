"""The interface that all projectors share, and its checks of shapes."""

from abc import ABC, abstractmethod

import numpy as np

from sdprecon.compute.simd import kernel_ready
from sdprecon.geometry.grid import Grid, check_scale
from sdprecon.geometry.layout import Layout


class Projector(ABC):
    """Computes the line integrals of an image, and the exact adjoint of that operation.

    Lengths are in mm, so an integral has the image's unit times mm. Attenuation, normalisation and
    the PSF are not included. An instance reuses its buffers, so two threads must not call it at
    once. Shapes are checked here because the kernels check nothing.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        check_scale(layout, grid)
        self.layout, self.grid = layout, grid

    def forward(self, image: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Return the line integrals of an (x, y, z) image, as float32 of shape `values_shape`.

        `views` holds the indices of the views to project, by default all. The result has them in
        the order given.
        """
        if image.shape != self.grid.shape:
            raise ValueError(f"expected an image of shape {self.grid.shape}, not {image.shape}")
        return self._forward(image, self._checked(views))

    def back(self, values: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Back-project `values` to a float32 (x, y, z) image.

        This is the transpose of `forward`, not its inverse. `values` must hold only the chosen
        `views`, in the same order.
        """
        views = self._checked(views)
        if values.shape != self.values_shape(views):
            raise ValueError(f"expected shape {self.values_shape(views)}, not {values.shape}")
        return self._back(kernel_ready(values), views)

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        """Return the shape that `forward` gives and `back` takes for these views."""
        return len(views), self.layout.bins, self.layout.planes

    def _checked(self, views: np.ndarray | None) -> np.ndarray:
        if views is None:
            return np.arange(self.layout.views)
        views = np.array(views, np.int64)
        if not (listed := views.tolist()) or min(listed) < 0 or max(listed) >= self.layout.views:
            raise ValueError(f"expected one or more views in 0..{self.layout.views - 1}")
        return views

    @abstractmethod
    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray: ...
