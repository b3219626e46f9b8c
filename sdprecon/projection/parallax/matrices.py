"""The blur of deep crystals on a grid, as sparse matrices over its columns of voxels."""

import math
from functools import partial
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_all
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.parallax.centroid import CentroidDepth, centroid_depth
from sdprecon.projection.parallax.kernels import Entries, Moves, spread_columns
from sdprecon.projection.parallax.spread import spread_on

_LEAST_DEPTHS, _DEPTHS_PER_VOXEL = 5, 4  # of deviation; their steps are then under 0.7 voxels
_BUFFER = 2**21  # entries


def parallax_matrices(
    layout: Layout, grid: Grid, radius_mm: float = math.inf, threads: int = 1
) -> list[Any]:
    """Give the (x y, x y) matrices to apply in turn, which are none unless the crystals are deep.

    Their columns sum to 1, since the image is mirrored at its faces. Voxels beyond `radius_mm` are
    left where they are.
    """
    if layout.depth is None:
        return []
    depth = centroid_depth(layout.depth, layout.crystals)
    spread, reached = spread_on(grid, layout, depth), grid.radius_mm() <= radius_mm
    still, matrices = np.zeros_like(spread.shift), []
    parts = [(still, vectors, False) for vectors in spread.even]
    for shift_mm, vectors_mm, summed in (*parts, (spread.shift, spread.skewed, True)):
        shift, vectors = _in_voxels(shift_mm, grid), _in_voxels(vectors_mm, grid)
        count = _LEAST_DEPTHS + round(_DEPTHS_PER_VOXEL * np.abs(vectors * reached).max())
        steps, chances = _two_depths(depth, spread.cosine, count, summed)
        scales = _narrowed(vectors, steps, chances)
        moves = Moves(_at_edges(shift), _at_edges(scales), steps, chances)
        matrices.append(_matrix(moves, reached, threads))
        reached = (matrices[-1] @ reached.ravel() > 0).reshape(reached.shape)
    return matrices


def _in_voxels(vectors_mm: np.ndarray, grid: Grid) -> np.ndarray:
    return np.stack([vectors_mm.real / grid.voxel_mm[0], vectors_mm.imag / grid.voxel_mm[1]])


def _two_depths(
    depth: CentroidDepth, cosine: float, count: int, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The values and chances of the sum or the difference of two depths, at mean 0 and variance 1.

    The sum is positive for shallow photons.
    """
    one = np.exp(-depth.mu_per_mm * depth.depth_mm / cosine * np.arange(count) / count)
    chances = np.convolve(one, one if summed else one[::-1]) / one.sum() ** 2
    steps = chances @ np.arange(len(chances)) - np.arange(len(chances))
    return steps / np.sqrt(chances @ steps**2), chances


def _narrowed(deviations: np.ndarray, steps: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The scales of the steps that have these deviations, in voxels, once shared among voxels.

    Sharing adds a variance of its own, which on a coarse grid would exceed that of the crystals.
    """
    scales = np.linspace(0, 1, 200) ** 2 * (np.abs(deviations).max() + 1)
    beyond = np.outer(scales, steps) % 1
    variances = scales**2 + (beyond * (1 - beyond)) @ chances
    return np.copysign(np.interp(deviations**2, variances, scales), deviations)


def _at_edges(vectors: np.ndarray) -> np.ndarray:
    """The (2, x, y) components, each at the two edges of a voxel that it crosses, as in `Moves`."""
    x, y = (
        np.pad(vectors[0], ((1, 1), (0, 0)), "edge"),
        np.pad(vectors[1], ((0, 0), (1, 1)), "edge"),
    )
    x, y = (x[1:] + x[:-1]) / 2, (y[:, 1:] + y[:, :-1]) / 2
    return np.stack([x[:-1], x[1:], y[:, :-1], y[:, 1:]], axis=-1).reshape(-1, 4)


def _matrix(moves: Moves, within: np.ndarray, threads: int) -> Any:
    from scipy import sparse

    most, (nx, ny) = 9 * len(moves.steps), within.shape

    def entries_of(columns: np.ndarray) -> Entries:
        room = most * len(columns)
        out = Entries(
            np.empty(len(columns), np.int64), np.empty(room, np.int32), np.empty(room, np.float32)
        )
        end = spread_columns(out, moves, columns, np.zeros(within.size), nx, ny)
        return Entries(out.counts, out.rows[:end].copy(), out.weights[:end].copy())

    columns = np.flatnonzero(within)
    pieces = np.array_split(columns, threads + most * len(columns) // _BUFFER)
    found = run_all(threads, [partial(entries_of, piece) for piece in pieces])
    counts, rows, weights = map(np.concatenate, zip(*found, strict=True))
    starts = np.zeros(within.size + 1, np.int64)
    starts[columns + 1] = counts
    moved = sparse.csc_array((weights, rows, np.cumsum(starts)), shape=(within.size, within.size))
    return moved + sparse.diags_array((~within).ravel().astype(np.float32), format="csc")
