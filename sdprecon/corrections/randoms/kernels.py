"""The kernels that turn the crystals' singles rates into the randoms of one view."""

import numpy as np

from sdprecon.compute.jit import kernel
from sdprecon.geometry.detectors import RingPairs


@kernel
def sum_products(out: np.ndarray, one: np.ndarray, other: np.ndarray, pairs: RingPairs) -> None:
    """Set each row of `out` (planes, bins) to the sum of one[first] x other[second] of its pairs.

    `one` and `other` are (rings, mashing, bins), and hold the rates at the two ends of each line.
    """
    for plane in range(len(out)):
        row = out[plane]
        for radial in range(len(row)):
            row[radial] = 0
        for pair in range(pairs.starts[plane], pairs.starts[plane + 1]):
            for line in range(one.shape[1]):
                first, second = one[pairs.first[pair], line], other[pairs.second[pair], line]
                for radial in range(len(row)):
                    row[radial] += first[radial] * second[radial]


@kernel
def store_transposed(out: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
    """Set `out` (bins, planes) to `weights` of that shape times `values` (planes, bins)."""
    for radial in range(out.shape[0]):
        for plane in range(out.shape[1]):
            out[radial, plane] = values[plane, radial] * weights[radial, plane]


@kernel
def sum_at_lines(
    out: np.ndarray, one: np.ndarray, other: np.ndarray, planes: np.ndarray, singles: np.ndarray,
    pairs: RingPairs,
) -> None:  # fmt: skip
    """Give what `sum_products` does for single lines, which join the detectors `one` and `other`.

    `singles` is (detectors, rings).
    """
    for n in range(len(out)):
        summed = np.float32(0)
        for pair in range(pairs.starts[planes[n]], pairs.starts[planes[n] + 1]):
            summed += singles[one[n], pairs.first[pair]] * singles[other[n], pairs.second[pair]]
        out[n] = summed
