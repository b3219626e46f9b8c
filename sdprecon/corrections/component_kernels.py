"""The kernel that sums a component normalisation over the ring pairs of each plane."""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel
from sdprecon.geometry.detectors import RingPairs


class ViewEfficiencies(NamedTuple):
    """The efficiencies at each end of one view's lines, (rings, bins), and the geometric ones."""

    one: np.ndarray
    other: np.ndarray
    geometric: np.ndarray


@kernel
def add_view(
    sums: np.ndarray,
    lines: ViewEfficiencies,
    pairs: RingPairs,
    weights: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add the efficiencies of one unmashed view to `sums`, which is (planes, bins).

    `weights` has a factor for each of the `pairs`, and `rows` its row of `lines.geometric`.
    """
    for plane in range(len(sums)):
        row = sums[plane]
        for pair in range(pairs.starts[plane], pairs.starts[plane + 1]):
            first, second, weight = pairs.first[pair], pairs.second[pair], weights[pair]
            one, other = lines.one[first], lines.other[second]
            geometric = lines.geometric[rows[pair]]
            for radial in range(len(row)):
                row[radial] += weight * one[radial] * other[radial] * geometric[radial]
