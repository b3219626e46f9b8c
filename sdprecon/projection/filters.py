"""Image filters, for the point spread function, smoothing and resampling."""

import math
from typing import Any

import numpy as np

from sdprecon.compute.simd import LANES, kernel_ready, round_up
from sdprecon.compute.threads import run_ranges
from sdprecon.geometry.grid import Grid, Triple
from sdprecon.geometry.scanner import FWHM_PER_SIGMA
from sdprecon.projection.filter_kernels import SparseRows, mix_columns, mix_runs, mix_within_runs

_GAUSSIAN_SIGMAS = 4


class AxisFilter:
    """A callable that multiplies every line of an image along `axis` by a banded matrix.

    `matrix` has shape (outputs, inputs). The result is a new float32 array, whose length along that
    axis is the number of outputs.
    """

    def __init__(self, matrix: np.ndarray, axis: int, threads: int = 1) -> None:
        self.matrix = np.ascontiguousarray(matrix, np.float32)
        self._axis, self._threads = axis, threads
        rows, columns = matrix.shape
        self._transposed = np.zeros((columns, round_up(rows)), np.float32)
        self._transposed[:, :rows] = matrix.T
        self._band = _band(self.matrix != 0)
        self._piece_band = _band(np.abs(self._transposed).reshape(columns, -1, LANES).max(2).T > 0)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        rows, columns = self.matrix.shape
        before, after = image.shape[: self._axis], image.shape[self._axis + 1 :]
        lines, run = math.prod(before), math.prod(after)
        source = kernel_ready(image).reshape(lines, columns, run)
        out = np.empty((lines, rows, run), np.float32)

        def across(start: int, stop: int) -> None:
            mix_runs(out, source, self.matrix, self._band, start, stop)

        def within(start: int, stop: int) -> None:
            scratch = np.empty(round_up(rows), np.float32)
            flat = source.reshape(lines, columns)
            mix_within_runs(
                out.ravel(), flat, self._transposed, self._piece_band, scratch, start, stop
            )

        if run == 1:
            run_ranges(self._threads, lines, within, rows)
        else:
            run_ranges(self._threads, lines * rows, across, run)
        return out.reshape(*before, rows, *after)


def _band(used: np.ndarray) -> np.ndarray:
    """The first column in use in each row, and the one after the last."""
    stop = (used.shape[1] - used[:, ::-1].argmax(axis=1)) * used.any(axis=1)
    return np.stack([used.argmax(axis=1), stop], axis=1)


class ColumnFilter:
    """A callable that multiplies every slice of an (x, y, z) image by one sparse, square matrix."""

    def __init__(self, matrix: Any, threads: int = 1) -> None:
        rows, self._threads = matrix.tocsr(), threads
        self._matrix = SparseRows(
            rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), kernel_ready(rows.data)
        )

    def __call__(self, image: np.ndarray) -> np.ndarray:
        starts = self._matrix.starts
        source = kernel_ready(image).reshape(len(starts) - 1, -1)
        out = np.empty_like(source)

        def work(first: int, last: int) -> None:
            # The threads get equal numbers of entries. The last one also takes any empty rows.
            start, stop = np.searchsorted(starts, [first, last + (last == starts[-1])])
            mix_columns(out, source, self._matrix, start, min(stop, len(source)))

        run_ranges(self._threads, int(starts[-1]), work, source.shape[1] // 4 + 1)
        return out.reshape(image.shape)


class Gaussian:
    """A callable that blurs (x, y, z) images on `grid` with a Gaussian, cut at four sigma.

    `fwhm_mm` is the full width at half maximum, not sigma: one number, or one for each axis. The
    image is mirrored at its faces, so the blur is its own adjoint and a flat image stays flat.
    """

    def __init__(self, grid: Grid, fwhm_mm: float | Triple, threads: int = 1) -> None:
        sigmas = np.broadcast_to(fwhm_mm, 3) / np.array(grid.voxel_mm) / FWHM_PER_SIGMA
        self._filters = [
            AxisFilter(_gaussian_matrix(size, sigma), axis, threads)
            for axis, (size, sigma) in enumerate(zip(grid.shape, sigmas, strict=True))
            if size > 1 and sigma > 0
        ]

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Return the blurred image. With no width it is the same array, not a copy."""
        for along_axis in self._filters:
            image = along_axis(image)
        return image


def _gaussian_matrix(size: int, sigma: float) -> np.ndarray:
    reach = min(round(_GAUSSIAN_SIGMAS * sigma), 8 * size)
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    rows = np.arange(size)[:, None]
    folded = (rows + offsets) % (2 * size)
    columns = np.minimum(folded, 2 * size - 1 - folded)
    shares = np.tile(weights / weights.sum(), size)
    return np.bincount((rows * size + columns).ravel(), shares, size * size).reshape(size, size)
