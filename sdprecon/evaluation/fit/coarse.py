"""A coarse 2D model of the summed sinogram, which tells faults of the image from those of the data.

A strong prior, or a solver that stopped early, leaves residuals that a better image would remove.
A wrong geometry or a missing term leaves residuals that no image removes. A few steps of MLEM on
this small model take the first kind out.
"""

import math

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.tof_response import bin_centres_mm, bin_weight

_MOST_ROWS, _MOST_COLUMNS = 32, 64
_LEAST_BINS = 3  # in a cell, so that a blur of a bin or so moves few counts out of it
_REFITS = 20


class CoarseModel:
    """Cells are (groups of `views`, groups of radial bins). A coarse image is a flat array.

    Its pixels are about as wide as the cells, and cover the (x, y) mask `support`. `factors` has
    each path's sum over planes, as (len(views), bins).
    """

    def __init__(
        self,
        layout: Layout,
        grid: Grid,
        support: np.ndarray,
        views: np.ndarray,
        factors: np.ndarray,
    ) -> None:
        self._layout, spacing = layout, layout.spacing_mm()
        in_voxel = max(grid.voxel_mm[:2]) / spacing.max()
        width = min(
            math.ceil(max(_LEAST_BINS, layout.bins / _MOST_COLUMNS, 1.5 * in_voxel)), layout.bins
        )
        self._columns = np.arange(layout.bins % width // 2, layout.bins - width + 1, width)
        self._columns[0] = 0
        rows = min(len(views), _MOST_ROWS)
        self._rows = np.arange(rows) * len(views) // rows
        self._view_counts = np.diff(self._rows, append=len(views))
        self.angles = np.add.reduceat(layout.angles()[views], self._rows) / self._view_counts
        bins = np.diff(self._columns, append=layout.bins)
        self.radial_mm = np.add.reduceat(layout.radial_mm(), self._columns) / bins
        self.radial_bins = self.radial_mm / spacing.max()
        self.factors = self.cells(factors) / np.add.reduceat(spacing, self._columns)

        blocks = [
            np.arange(grid.shape[axis]) // max(int(width * spacing.max() / grid.voxel_mm[axis]), 1)
            for axis in (0, 1)
        ]
        labels = (blocks[0][:, None] * (blocks[1][-1] + 1) + blocks[1])[support]
        self._support, self._pixel = support, np.unique(labels, return_inverse=True)[1]
        self._areas = np.bincount(self._pixel)
        x, y = (
            self.pixels(a) / self._areas
            for a in np.meshgrid(*map(grid.axis_mm, (0, 1)), indexing="ij")
        )
        cos, sin = np.cos(self.angles)[:, None], np.sin(self.angles)[:, None]
        self.t_mm = x * sin - y * cos  # t of each pixel, in each row
        # A pixel is shared between the two nearest cells. An empty column pads each side.
        step_mm = width * spacing[[0, -1]]
        centres = [self.radial_mm[0] - step_mm[0], *self.radial_mm, self.radial_mm[-1] + step_mm[1]]
        place = np.interp(x * cos + y * sin, centres, np.arange(len(centres)))
        lower = np.minimum(place.astype(int), len(centres) - 2)
        self._share, self._at = place - lower, lower + len(centres) * np.arange(rows)[:, None]

    def cells(self, paths: np.ndarray) -> np.ndarray:
        """Add values of shape (len(views), bins) up into the cells."""
        return np.add.reduceat(np.add.reduceat(paths, self._rows), self._columns, axis=1)

    def pixels(self, image: np.ndarray) -> np.ndarray:
        """Add an (x, y) image up into the pixels."""
        return np.bincount(self._pixel, image[self._support])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return the cells' trues for a coarse image, or for one image for each row."""
        rows, columns = self.factors.shape
        upper, at, size = values * self._share, self._at.ravel(), rows * (columns + 2)
        summed = np.bincount(at, (values - upper).ravel(), size)
        summed[1:] += np.bincount(at, upper.ravel(), size)[:-1]
        return self.factors * summed.reshape(rows, -1)[:, 1:-1]

    def _back_by_row(self, cells: np.ndarray) -> np.ndarray:
        """The transpose of `forward`, row by row."""
        padded = np.zeros((len(cells), cells.shape[1] + 2))
        padded[:, 1:-1] = self.factors * cells
        return padded.take(self._at) + np.diff(padded.ravel()).take(self._at) * self._share

    def refit(
        self, image: np.ndarray, counts: np.ndarray, trues: np.ndarray, background: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve an (x, y) image, whose projection is `trues`. Return it with its expected counts.

        Only the change of the image goes through this model, so its own errors hardly matter.
        """
        start = self.pixels(image)
        start *= trues.sum() / max(self.forward(start).sum(), 1e-300)
        sensitivity = np.maximum(self._back_by_row(np.ones_like(counts)).sum(axis=0), 1e-300)
        missing = max(counts.sum() - background.sum(), 0) / (sensitivity @ self._areas + 1e-300)
        # MLEM cannot raise a pixel that is zero.
        values = np.maximum(start, 1e-3 * missing * self._areas)
        rest = trues - self.forward(start)
        floor = 1e-3 * counts.mean() + 1e-300
        steps = []
        for _ in range(_REFITS + 1):
            expected = np.maximum(rest + self.forward(values), 0) + background
            cost = np.sum(expected - (counts + floor) * np.log(expected + floor))
            steps.append((cost, values, expected))
            ratios = np.minimum((counts + floor) / (expected + floor), 10)
            values = values * self._back_by_row(ratios).sum(axis=0) / sensitivity
        # Where cells are wide for the object, `rest` is negative and MLEM can oscillate.
        return min(steps, key=lambda step: step[0])[1:]

    def tof_profile(
        self, values: np.ndarray, places: np.ndarray, stretch: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Return a coarse image's trues in each TOF bin, for the views `views[places]`.

        The `shares` of the trues lie on lines with each `stretch` of t on the TOF axis.
        """
        tof = self._layout.tof
        assert tof is not None
        rows = np.bincount(np.searchsorted(self._rows, places, "right") - 1, None, len(self._rows))
        weights = (
            values
            * self._back_by_row(np.ones_like(self.factors))
            * (rows / self._view_counts)[:, None]
        )
        by_position, edges = np.histogram(self.t_mm, 512, weights=weights)
        centres_mm = (edges[1:] + edges[:-1]) / 2
        apart_mm = stretch[:, None, None] * centres_mm[:, None] - bin_centres_mm(tof)
        return shares @ (by_position @ bin_weight(apart_mm, tof))
