"""Kernels that apply a banded matrix along one axis of an image, or a sparse one in the plane."""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.copy_kernels import copy
from sdprecon.compute.jit import kernel
from sdprecon.compute.simd import (
    LANES,
    WIDE,
    fill,
    fill_wide,
    load,
    load_first,
    load_wide,
    store,
    store_first,
)


class SparseRows(NamedTuple):
    """A matrix whose row i has the entries from `starts[i]` up to `starts[i + 1]`."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


@kernel
def mix_runs(
    out: np.ndarray, source: np.ndarray, matrix: np.ndarray, band: np.ndarray, start: int, stop: int
) -> None:
    """Apply `matrix` along the middle axis of the 3D array `source`, writing to `out`.

        out[a, i, :] = sum over j of matrix[i, j] source[a, j, :]

    Only `band[i, 0] <= j < band[i, 1]` is summed. The call computes those (a, i) for which
    `start <= a * rows + i < stop`, where rows is `out.shape[1]`.
    """
    _, rows, run = out.shape
    columns = source.shape[1]
    for line in range(start, stop):
        a, i = divmod(line, rows)
        if LANES <= run < WIDE:
            for k in range(0, run, LANES):
                at, part = min(k, run - LANES), fill(0)
                for j in range(band[i, 0], band[i, 1]):
                    part += load(source, (a * columns + j) * run + at) * matrix[i, j]
                store(out, line * run + at, part)
            continue
        if run < LANES:
            part = fill(0)
            for j in range(band[i, 0], band[i, 1]):
                part += load_first(source, (a * columns + j) * run, run) * matrix[i, j]
            store_first(out, line * run, run, part)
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
    """Apply a matrix along the last axis of `source[start:stop]`, writing to the flat `out`.

        out[a * rows + i] = sum over j of transposed[j, i] source[a, j]

    Here rows is the number of outputs, and `transposed` is padded from that to a multiple of 16
    columns. `band` has the first and stop j for every 16 outputs. `run` is scratch space.
    """
    width = transposed.shape[1]
    rows = len(out) // len(source)
    for a in range(start, stop):
        for piece in range(len(band)):
            summed = fill(0)
            for j in range(band[piece, 0], band[piece, 1]):
                summed += load(transposed, j * width + piece * LANES) * source[a, j]
            store(run, piece * LANES, summed)
        copy(out, a * rows, run, 0, rows)


@kernel
def mix_columns(
    out: np.ndarray, source: np.ndarray, matrix: SparseRows, start: int, stop: int
) -> None:
    """Apply a sparse matrix along the first axis of the 2D array `source`, writing to `out`.

    out[i, :] = sum over j of matrix[i, j] source[j, :],  for start <= i < stop
    """
    run, (starts, columns, weights) = source.shape[1], matrix
    for i in range(start, stop):
        entries = range(np.uintp(starts[i]), np.uintp(starts[i + 1]))
        if run == 1:
            value = np.float32(0)
            for n in entries:
                value += source[columns[n], 0] * weights[n]
            out[i, 0] = value
        elif run <= LANES:
            part = fill(0)
            for n in entries:
                part += load_first(source, np.intp(columns[n]) * run, run) * weights[n]
            store_first(out, i * run, run, part)
        else:
            # Three sums hide each other's latency. At the end of a run they overlap.
            for k in range(0, run, WIDE):
                last = run - LANES
                a, b, c = min(k, last), min(k + LANES, last), min(k + 2 * LANES, last)
                first, second, third = fill(0), fill(0), fill(0)
                for n in entries:
                    at, weight = np.intp(columns[n]) * run, weights[n]
                    first += load(source, at + a) * weight
                    second += load(source, at + b) * weight
                    third += load(source, at + c) * weight
                store(out, i * run + a, first)
                store(out, i * run + b, second)
                store(out, i * run + c, third)
