"""Small matrices that carry values between fine and coarse samples along one axis."""

import numpy as np

from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout
from sdprecon.projection.filters import AxisFilter


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply a (new, old) matrix along one axis of an array, and return float32."""
    return AxisFilter(matrix, axis)(array)


def interpolation(places: np.ndarray, nodes: int, taps: int = 4) -> np.ndarray:
    """Return the (places, nodes) matrix that interpolates nodes which lie at 0, 1, 2, ...

    It follows the polynomial through the nearest `taps` nodes, so 2 is linear and 4 is cubic.
    Places beyond the ends get the value at the end.
    """
    taps, places = min(taps, nodes), np.clip(places, 0, nodes - 1)
    first = np.clip(np.floor(places).astype(int) - (taps - 1) // 2, 0, nodes - taps)
    matrix = np.zeros((len(places), nodes))
    for tap in range(taps):
        weight = np.ones(len(places))
        for other in set(range(taps)) - {tap}:
            weight *= (places - first - other) / (tap - other)
        matrix[np.arange(len(places)), first + tap] = weight
    return matrix


def edges(centres: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Return the (2, intervals) lower and upper ends of intervals, as `overlaps` takes them."""
    return np.array([centres - width / 2, centres + width / 2])


def overlaps(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the (new, old) matrix of the lengths that two sets of intervals have in common."""
    return np.maximum(np.minimum.outer(new[1], old[1]) - np.maximum.outer(new[0], old[0]), 0)


def means(matrix: np.ndarray) -> np.ndarray:
    """Scale each row of a matrix to a sum of 1, unless it is empty."""
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def over_ring_pairs(layout: Layout, by_ring: np.ndarray) -> np.ndarray:
    """Turn weights of shape (rings, n) into weights of shape (planes, n x n).

    Element [plane, i x n + j] is the mean of by_ring[first, i] x by_ring[second, j] over the ring
    pairs that the plane collects.
    """
    table, count = plane_table(layout), by_ring.shape[1]
    matrix = np.zeros((layout.planes, count, count))
    for first, planes in enumerate(table):
        used = planes >= 0
        matrix[planes[used]] += by_ring[first, :, None] * by_ring[used, None, :]
    return means(matrix.reshape(layout.planes, -1))
