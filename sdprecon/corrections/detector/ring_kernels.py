"""Kernels that go through the pairs of crystals in one unmashed view of a ring scanner."""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel
from sdprecon.geometry.detectors import RingPairs


class ViewParts(NamedTuple):
    """Values for the lines of one view: (rings, bins) at each end, and (ring differences, bins)."""

    one: np.ndarray
    other: np.ndarray
    pair: np.ndarray


@kernel
def add_products(sums: np.ndarray, parts: ViewParts, pairs: RingPairs) -> None:
    """Add the product of each line's parts to `sums`, which is (planes, bins)."""
    for plane in range(len(sums)):
        row = sums[plane]
        for n in range(pairs.starts[plane], pairs.starts[plane + 1]):
            first, second = pairs.first[n], pairs.second[n]
            one, other, pair = (
                parts.one[first],
                parts.other[second],
                parts.pair[abs(first - second)],
            )
            for radial in range(len(row)):
                row[radial] += one[radial] * other[radial] * pair[radial]


@kernel
def share_products(out: ViewParts, weights: np.ndarray, parts: ViewParts, pairs: RingPairs) -> None:
    """Add each line's product, times its (planes, bins) weight, to its three places in `out`."""
    for plane in range(len(weights)):
        row = weights[plane]
        for n in range(pairs.starts[plane], pairs.starts[plane + 1]):
            first, second = pairs.first[n], pairs.second[n]
            rise = abs(first - second)
            one, other, pair = parts.one[first], parts.other[second], parts.pair[rise]
            to_one, to_other, to_pair = out.one[first], out.other[second], out.pair[rise]
            for radial in range(len(row)):
                value = one[radial] * other[radial] * pair[radial] * row[radial]
                to_one[radial] += value
                to_other[radial] += value
                to_pair[radial] += value
