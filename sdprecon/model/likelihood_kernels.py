"""Kernels that turn line integrals into expected counts, or into count ratios, in place.

The mean is factor x integral + background. The ratio is factor x counts / mean, which is what the
gradient back-projects.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.projection.tof_kernels import Entries


class Terms(NamedTuple):
    """The whole scan's flattened arrays, and the settings that the kernels here need.

    `factors` has one value for each line. So do `counts` and `background`, except that with TOF
    they have one for each listed bin. The mean is kept at or above factor x `floor`, so `floor` is
    the smallest line integral that is believed where there is no background.
    """

    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    floor: np.float32
    ratio: bool  # whether the ratio is wanted, or the mean
    by_entry: bool  # whether there is a factor for each listed TOF bin, or for each line


@helper
def _weigh(integral: np.float32, terms: Terms, at: Any, line: Any) -> np.float32:
    # The floor keeps the ratio finite where an iterate is zero along a line that has counts.
    factor, count = terms.factors[line], terms.counts[at]
    mean = factor * max(integral, np.float32(0)) + terms.background[at]
    mean = max(mean, factor * terms.floor, np.float32(1e-30))
    return count * factor / mean if terms.ratio else mean


@kernel
def weigh_lines(values: np.ndarray, views: np.ndarray, terms: Terms) -> None:
    """Replace line integrals by their means, or by their ratios if `terms.ratio` is set.

    `values` has shape (len(views), bins x planes).
    """
    lines = values.shape[1]
    for n in range(len(views)):
        row, first = values[n], np.uintp(views[n] * lines)
        for i in range(np.uintp(lines)):
            row[i] = _weigh(row[i], terms, first + i, first + i)


@kernel
def weigh_bins(
    values: np.ndarray,
    views: np.ndarray,
    terms: Terms,
    entries: Entries,
    shape: tuple[int, int, int],
) -> None:
    """Replace the integrals of listed TOF bins by their means or ratios, as `weigh_lines` does.

    `values` is flat, and holds the bins of `views` one view after another. `shape` is the
    layout's (views, bins, planes).
    """
    starts, plane, bins, planes, i = entries[0], entries[1], shape[1], shape[2], np.uintp(0)
    for v in views:
        for path in range(v * bins, (v + 1) * bins):
            for e in range(np.uintp(starts[path]), np.uintp(starts[path + 1])):
                line = e if terms.by_entry else np.uintp(path * planes) + plane[e]
                values[i] = _weigh(values[i], terms, e, line)
                i += np.uintp(1)
