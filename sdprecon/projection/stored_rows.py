"""A few rows of a projection, stored as a sparse matrix."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.compute.threads import run_parts

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Lists = tuple[np.ndarray, np.ndarray, np.ndarray]

_LINES_PER_THREAD = 2000


class StoredRows:
    """Projects images of `shape` onto some `entries`, whose rows the function `matrix` gives."""

    def __init__(
        self,
        matrix: Callable[[np.ndarray], csr_array],
        entries: np.ndarray,
        shape: tuple[int, int, int],
        threads: int,
    ) -> None:
        parts = np.array_split(entries, min(threads, len(entries) // _LINES_PER_THREAD + 1))
        self._blocks = run_parts(len(parts), lambda n: matrix(parts[n]))
        self._cuts, self._shape = np.cumsum([len(part) for part in parts[:-1]], dtype=int), shape

    def forward(self, image: np.ndarray) -> np.ndarray:
        flat, blocks = image.ravel(), self._blocks
        return np.concatenate(run_parts(len(blocks), lambda n: blocks[n] @ flat))

    def back(self, values: np.ndarray) -> np.ndarray:
        parts, blocks = np.split(values, self._cuts), self._blocks
        images = run_parts(len(blocks), lambda n: blocks[n].T @ parts[n])
        return functools.reduce(np.add, images).reshape(self._shape)


def sparse_rows(rows: int, columns: int, most: int, fill: Callable[[Lists], None]) -> csr_array:
    """Return the matrix that `fill((ends, columns, weights))` lists, in `most` weights at most."""
    from scipy.sparse import csr_array

    index = np.int32 if max(most, columns) < 2**31 - 1 else np.int64
    starts, places = np.zeros(rows + 1, index), np.empty(most + 1, index)
    weights = np.empty(most + 1, np.float32)
    fill((starts[1:], places, weights))
    return csr_array((weights[: starts[-1]], places[: starts[-1]], starts), shape=(rows, columns))
