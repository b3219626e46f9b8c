"""Kernels that apply a banded matrix along one axis of an image."""

import numpy as np

from sdprecon.compute.copy_kernels import copy
from sdprecon.compute.jit import kernel
from sdprecon.compute.simd import LANES, WIDE, fill, fill_wide, load, load_wide, store


@kernel
def mix_runs(
    out: np.ndarray, source: np.ndarray, matrix: np.ndarray, band: np.ndarray, start: int, stop: int
) -> None:
    """out[a, i, :] = sum over j of matrix[i, j] source[a, j, :], for a x rows + i in the range."""
    _, rows, run = out.shape
    columns = source.shape[1]
    for line in range(start, stop):
        a, i = divmod(line, rows)
        if run < WIDE:
            for k in range(run):
                value = np.float32(0)
                for j in range(band[i, 0], band[i, 1]):
                    value += matrix[i, j] * source[a, j, k]
                out[a, i, k] = value
            continue
        for k in range(0, run, WIDE):
            at = min(k, run - WIDE)
            summed = fill_wide(0)
            for j in range(band[i, 0], band[i, 1]):
                summed += load_wide(source, (a * columns + j) * run + at) * matrix[i, j]
            store(out, line * run + at, summed)


@kernel
def mix_within_runs(
    out: np.ndarray,
    source: np.ndarray,
    transposed: np.ndarray,
    band: np.ndarray,
    run: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """The same along the last axis; `band` has one row for every 16 outputs, and `out` is flat."""
    width = transposed.shape[1]
    rows = len(out) // len(source)
    for a in range(start, stop):
        for piece in range(len(band)):
            summed = fill(0)
            for j in range(band[piece, 0], band[piece, 1]):
                summed += load(transposed, j * width + piece * LANES) * source[a, j]
            store(run, piece * LANES, summed)
        copy(out, a * rows, run, 0, rows)
