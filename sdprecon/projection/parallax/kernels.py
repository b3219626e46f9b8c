"""The kernel that spreads each column of voxels along a line of its own."""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel

_FAINT = 0.004  # of a column's largest weight; weights fade out between twice this and this


class Moves(NamedTuple):
    """With the probability `chances[n]`, a voxel's edges move by `shift + steps[n] x scale`.

    Those two are in voxels, and have the shape (columns, 4): the lower and upper edge along x, and
    then along y.
    """

    shift: np.ndarray
    scale: np.ndarray
    steps: np.ndarray
    chances: np.ndarray


class Entries(NamedTuple):
    """Output buffers: the number of entries of each column, and their rows and weights."""

    counts: np.ndarray
    rows: np.ndarray
    weights: np.ndarray


@helper
def _moved(moves: Moves, column: int, n: int, edge: int) -> tuple[float, float]:
    """Where a voxel that began at 0 now begins and ends. Its width stays within a half and 2."""
    low = moves.shift[column, edge] + moves.steps[n] * moves.scale[column, edge]
    high = moves.shift[column, edge + 1] + moves.steps[n] * moves.scale[column, edge + 1]
    return low, low + min(max(1 + high - low, 0.5), 2.0)


@helper
def _mirrored(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    folded = index % (2 * size)
    return min(folded, 2 * size - 1 - folded)


@kernel
def spread_columns(
    out: Entries, moves: Moves, columns: np.ndarray, sums: np.ndarray, nx: int, ny: int
) -> int:
    """List where each of the `columns` (flat x, y) goes, and return the number of entries.

    A moved voxel is shared among those that it overlaps, which are at most 9. Neighbours have an
    edge in common, so unlike moved points they leave no moiré in a flat image. `sums` is scratch
    space of nx x ny zeros.
    """
    end = 0
    for k in range(len(columns)):
        column, first = columns[k], end
        x, y = divmod(column, ny)
        for n in range(len(moves.steps)):
            left, right = _moved(moves, column, n, 0)
            low, high = _moved(moves, column, n, 2)
            density = moves.chances[n] / ((right - left) * (high - low))
            for i in range(math.floor(left), math.ceil(right)):
                strip = density * (min(right, i + 1) - max(left, i))
                for j in range(math.floor(low), math.ceil(high)):
                    share = strip * (min(high, j + 1) - max(low, j))
                    row = _mirrored(x + i, nx) * ny + _mirrored(y + j, ny)
                    if sums[row] == 0 and share > 0:
                        out.rows[end] = row
                        end += 1
                    sums[row] += share
        faint, total, listed, end = 0.0, 0.0, end, first
        for entry in range(first, listed):
            faint = max(faint, _FAINT * sums[out.rows[entry]])
        for entry in range(first, listed):
            row = out.rows[entry]
            weight, sums[row] = min(sums[row], 2 * (sums[row] - faint)), 0
            if weight > 0:
                out.rows[end], out.weights[end] = row, weight
                total += weight
                end += 1
        for entry in range(first, end):
            out.weights[entry] /= total
        out.counts[k] = end - first
    return end
