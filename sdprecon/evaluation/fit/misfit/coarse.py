"""A coarse 2D model, which tells faults of the image from those of the data.

A strong prior, an early stop and the positivity of the image all leave residuals that another image
would remove. A wrong geometry or a wrong term leaves residuals that no image removes. So a coarse
change of the image is fitted to the residuals, by linear least squares. It may be negative, or the
noise in the air would pass for activity. As the refit is linear, the noise that it leaves is known.
"""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.evaluation.fit.misfit.strips import Strips
from sdprecon.geometry.grid import Grid

_COLUMNS, _COLUMNS_IN_AIR = 16, 4  # across the object, and on either side of it
_LEAST_BINS = 2.5  # between columns, so that a blur moves few counts; points need more
_PIXELS_PER_COLUMN = 1.5
_FREEDOM = 300  # the variance that a change of the image may have in a cell, over the noise's


class Figure(NamedTuple):
    """A misfit that noise does not explain, and the standard errors by which it is certain."""

    size: float
    sigmas: float


class CoarseModel:
    """Cells are (rows, columns), and a column is a triangular window over the strips.

    The windows overlap, so a fine detail counts the same wherever it lies in them. Values in cells
    are flat and whitened: they are in units of their noise, which is then independent.

    The pixels cover the (x, y) mask `support` on `grid`, or without one the whole field.
    """

    def __init__(self, strips: Strips, grid: Grid | None, support: np.ndarray | None) -> None:
        self._strips, field_mm = strips, float(np.abs(strips.edges_mm).max())
        self.grid = grid
        voxel_mm = max(grid.voxel_mm[:2]) if grid else 0
        bins = _LEAST_BINS * (1 + 1.5 * strips.peak_share)
        narrow = max(2 * strips.object_mm / _COLUMNS, bins * strips.bin_mm, 1.5 * voxel_mm)
        wide = max(2.5 * narrow, (field_mm - strips.object_mm) / _COLUMNS_IN_AIR)
        inner_mm = strips.object_mm
        steps = np.diff(strips.edges_mm) / np.where(abs(strips.radial_mm) < inner_mm, narrow, wide)
        steps = np.minimum(steps, 0.5)
        places = np.cumsum(steps) - steps / 2
        knots = np.linspace(0, steps.sum(), max(round(steps.sum()), 1) + 1)
        self.windows = np.maximum(1 - np.abs(places - knots[:, None]) / knots[1], 0)
        self._whiten(strips)

        lattices = [
            _lattice(
                narrow / _PIXELS_PER_COLUMN, 0, min(inner_mm + narrow, field_mm), grid, support
            ),
            _lattice(wide / _PIXELS_PER_COLUMN, inner_mm, field_mm, grid, support),
        ]
        self.x_mm, self.y_mm = np.concatenate(lattices, axis=1)
        self.factors = strips.factors.sum(axis=2) / np.diff(strips.edges_mm).astype(np.float32)
        parts = map(self._projection, lattices, (narrow, wide), strict=True)
        self._system = np.concatenate(list(parts))
        """(pixels, cells): what a unit of activity in each pixel adds to each cell."""
        # The larger pixels may change by more.
        self._freedom = np.repeat([1, wide / narrow], [each.shape[1] for each in lattices])
        scaled = self._system * self._freedom[:, None].astype(np.float32)
        covariance = scaled.T @ scaled
        self._scale = _FREEDOM * len(covariance) / max(float(np.trace(covariance)), 1e-30)
        covariance *= np.float32(self._scale)
        covariance[np.diag_indices_from(covariance)] += 1
        root = _inverse_root(covariance)
        self._remainder = root.T @ root
        self._kept = np.einsum("ij,ij->i", self._remainder, self._remainder)

    def _whiten(self, strips: Strips) -> None:
        """A strip's level is raised above its mean, so that nearly empty ones do not decide."""
        counts, modelled = (
            np.einsum("rsz,rsz->rs", values, strips.to_common_factors**2)
            for values in (strips.counts, strips.trues + strips.background)
        )
        mean = (modelled + counts.mean(axis=0)) / 2
        widths = np.diff(strips.edges_mm)
        level = mean + 0.25 * mean.mean(axis=0).sum() / widths.sum() * widths + 1e-30
        covariance = self.windows * level[:, None] @ self.windows.T
        ridge = 1e-9 * np.trace(covariance, axis1=1, axis2=2)[:, None, None]
        self._colouring = np.linalg.cholesky(covariance + ridge * np.eye(len(self.windows)))
        self._whitening = np.linalg.solve(self._colouring, self.windows[None]).astype(np.float32)
        self._squared = self._whitening**2

    def _projection(self, points: np.ndarray, column_mm: float) -> np.ndarray:
        strips, width_mm = self._strips, 0.5 * column_mm / _PIXELS_PER_COLUMN
        below = np.tanh((strips.edges_mm[:, None] - strips.radial_mm) / width_mm)
        shares = (np.diff(below, axis=0) / 2).astype(np.float32)
        by_strip = shares.T @ (self._whitening * self.factors[:, None]).transpose(0, 2, 1)
        values = strips.at(by_strip, self.radial_mm(*points))
        return values.transpose(1, 0, 2).reshape(points.shape[1], len(values) * len(self.windows))

    def radial_mm(self, x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
        """Give the radial position of some points in each row, as (rows, points)."""
        angles = self._strips.angles[:, None]
        return x_mm * np.cos(angles) + y_mm * np.sin(angles)

    def cells(self, values: np.ndarray) -> np.ndarray:
        """Add (rows, strips, n) values up into (cells, n)."""
        return (self._whitening @ values).reshape(-1, values.shape[2])

    def variance(self, values: np.ndarray) -> np.ndarray:
        """Give the variance of `cells`, from that of the strips."""
        return (self._squared @ values).reshape(-1, values.shape[2])

    def remainder(self, cells: np.ndarray) -> np.ndarray:
        """Give what the refit leaves of residuals."""
        return self._remainder @ cells

    def noise_left(self, variance: np.ndarray) -> np.ndarray:
        """Give each cell's share in the expected squares of `remainder`, for noise alone."""
        return self._kept[:, None] * variance

    def change_of(self, weights: np.ndarray) -> np.ndarray:
        """Give the (n, cells) matrix from residuals to n weighted sums of the image's change."""
        weights = (weights * self._freedom**2 * self._scale).astype(np.float32)
        return weights @ self._system @ self._remainder

    def misfit(
        self, residuals: np.ndarray, variance: np.ndarray, trues: float, allowed: float
    ) -> Figure:
        """Give the root mean square of the relative residuals that the refit leaves."""
        left = self._kept * variance
        return figure(self.remainder(residuals), left.sum(), 2 * left @ variance, trues, allowed)

    def profile_misfit(
        self,
        residuals: np.ndarray,
        variance: np.ndarray,
        trues: float,
        axis: int,
        allowed: float = 0.0,
    ) -> Figure:
        """The same after summing over the rows (`axis` 0) or over the columns (1)."""
        rows, columns, _ = self._colouring.shape
        if axis == 0:
            summing = self._colouring.transpose(1, 0, 2).reshape(columns, -1)
        else:
            summing = (np.eye(rows)[:, :, None] * self._colouring.sum(axis=1)).reshape(rows, -1)
        whitened = np.linalg.solve(np.linalg.cholesky(summing @ summing.T), summing)
        matrix = whitened.astype(np.float32) @ self._remainder
        noise = matrix * variance @ matrix.T
        return figure(
            matrix @ residuals, np.trace(noise), 2 * np.square(noise).sum(), trues, allowed
        )


def figure(
    whitened: np.ndarray, usual: float, spread: float, trues: float, allowed: float = 0.0
) -> Figure:
    """Judge residuals whose squares, for noise alone, sum to `usual` with the variance `spread`.

    The sigmas count from the size that is `allowed`.
    """
    squares, usual = float(np.square(whitened, dtype=float).sum()), max(float(usual), 1e-100)
    mean = usual + allowed**2 * trues
    error = math.sqrt(max(float(spread), 1e-200) * (2 * mean / usual - 1))
    # The cube root makes a chi-square nearly Gaussian (Wilson and Hilferty 1931).
    sigmas = 3 * mean / error * ((squares / mean) ** (1 / 3) - 1)
    return Figure(math.sqrt(max(squares - usual, 0) / trues), sigmas)


def _lattice(
    step_mm: float, inner_mm: float, outer_mm: float, grid: Grid | None, support: np.ndarray | None
) -> np.ndarray:
    """The (2, points) of a square lattice in a ring, as far as they touch the support."""
    along = step_mm * np.arange(-math.ceil(outer_mm / step_mm), math.ceil(outer_mm / step_mm) + 1)
    points = np.reshape(np.meshgrid(along, along), (2, -1))
    radius = np.hypot(*points)
    points = points[:, (inner_mm <= radius) & (radius <= outer_mm)]
    if grid is None or support is None:
        return points
    voxels = np.argwhere(support) * grid.voxel_mm[:2] + grid.first_mm()[:2]
    # Voxels that are wider than the lattice's step hold several of its points.
    index = np.rint((points.T - grid.first_mm()[:2]) / grid.voxel_mm[:2]).astype(int)
    within = np.all((index >= 0) & (index < support.shape), axis=1)
    within[within] = support[tuple(index[within].T)]
    keys = [np.rint(each / step_mm) @ [1, 2**20] for each in (points.T, voxels)]
    return points[:, within | np.isin(keys[0], keys[1])]


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a Cholesky factor. By halves it takes a fraction of NumPy's time."""
    half = len(matrix) // 2
    if half < 32:
        return np.linalg.inv(np.linalg.cholesky(matrix))
    first = _inverse_root(matrix[:half, :half])
    solved = first @ matrix[:half, half:]
    second = _inverse_root(matrix[half:, half:] - solved.T @ solved)
    return np.block([[first, np.zeros_like(solved)], [-second @ solved.T @ first, second]])
