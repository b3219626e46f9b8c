"""What all projectors share."""

from abc import ABC, abstractmethod

import numpy as np

from sdprecon.compute.simd import kernel_ready
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout


class Projector(ABC):
    """Line integrals in mm, and their exact adjoint. One instance serves one caller at a time.

    Shapes are checked here because the kernels check nothing.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout, self.grid = layout, grid

    def forward(self, image: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """Project an (x, y, z) image into `views`, by default all, in the order given."""
        if image.shape != self.grid.shape:
            raise ValueError(f"expected an image of shape {self.grid.shape}, not {image.shape}")
        return self._forward(image, self._checked(views))

    def back(self, values: np.ndarray, views: np.ndarray | None = None) -> np.ndarray:
        """The transpose of `forward`."""
        views = self._checked(views)
        if values.shape != self.values_shape(views):
            raise ValueError(f"expected shape {self.values_shape(views)}, not {values.shape}")
        return self._back(kernel_ready(values), views)

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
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
