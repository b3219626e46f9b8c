"""The point spread function (PSF): all that blurs an image before it is projected."""

import math
from typing import Any

import numpy as np

from sdprecon.geometry.grid import Grid, Triple
from sdprecon.geometry.layout import Layout
from sdprecon.projection.filters import ColumnFilter, Gaussian
from sdprecon.projection.parallax.matrices import parallax_matrices

_PASS = 8  # a pass over an image costs as much as so many entries in each row of its matrix


class Psf:
    """A Gaussian of `fwhm_mm`, and then the blur of the layout's crystals if they are deep.

    It is right for images that are zero beyond `radius_mm` from the axis, and those are zero beyond
    `reach_mm` once they are blurred. With no blur at all, a result is the same array, not a copy.
    """

    def __init__(
        self,
        layout: Layout | None,
        grid: Grid,
        fwhm_mm: float | Triple = 0.0,
        threads: int = 1,
        radius_mm: float = math.inf,
    ) -> None:
        self._gaussian = Gaussian(grid, fwhm_mm, threads)
        self.reach_mm = radius_mm + 2 * np.max(fwhm_mm)
        matrices = parallax_matrices(layout, grid, self.reach_mm, threads) if layout else []
        matrices = _joined(matrices)
        self._forward = [ColumnFilter(matrix, threads) for matrix in matrices]
        self._back = [ColumnFilter(matrix.T, threads) for matrix in reversed(matrices)]
        radii_mm = grid.radius_mm().ravel()
        reached = radii_mm <= self.reach_mm
        for matrix in matrices:
            reached = matrix @ reached > 0
        self.reach_mm = radii_mm[reached].max(initial=self.reach_mm)

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return the blurred (x, y, z) image, which has the same total."""
        image = self._gaussian(image)
        for blur in self._forward:
            image = blur(image)
        return image

    def back(self, image: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        for blur in self._back:
            image = blur(image)
        return self._gaussian(image)


def _joined(matrices: list[Any]) -> list[Any]:
    """Multiply successive matrices out where one pass is cheaper than two, as on coarse grids."""
    joined = matrices[:1]
    for matrix in matrices[1:]:
        product = matrix @ joined[-1]
        if product.nnz < matrix.nnz + joined[-1].nnz + _PASS * matrix.shape[0]:
            joined[-1] = product
        else:
            joined.append(matrix)
    return joined
