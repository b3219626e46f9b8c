"""Kernels that turn line integrals into expected counts, or into count ratios, in place.

The mean is factor x integral + background. The ratio is factor x counts / mean, which is what the
gradient back-projects.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.projection.tof_kernels import Entries


class Terms(NamedTuple):
    """The whole scan's flat arrays. `floor` is the least line integral that is believed."""

    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    floor: np.float32
    ratio: bool  # whether the ratio is wanted, or the mean


@helper
def _weigh(integral: np.float32, terms: Terms, at: Any, line: Any) -> np.float32:
    # The floor keeps the ratio finite where an iterate is zero along a line that has counts.
    factor, count = terms.factors[line], terms.counts[at]
    mean = factor * max(integral, np.float32(0)) + terms.background[at]
    mean = max(mean, factor * terms.floor, np.float32(1e-30))
    return count * factor / mean if terms.ratio else mean


@kernel
def weigh_lines(values: np.ndarray, views: np.ndarray, terms: Terms) -> None:
    """`values` has shape (len(views), lines in a view)."""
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
    """The same for the listed TOF bins of the views, which share the factors of their lines."""
    starts, plane, bins, planes, i = entries[0], entries[1], shape[1], shape[2], np.uintp(0)
    for v in views:
        for path in range(v * bins, (v + 1) * bins):
            for e in range(np.uintp(starts[path]), np.uintp(starts[path + 1])):
                values[i] = _weigh(values[i], terms, e, np.uintp(path * planes) + plane[e])
                i += np.uintp(1)
