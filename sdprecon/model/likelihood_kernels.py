"""Kernels that turn line integrals into expected counts, or into count ratios, in place."""

import numpy as np

from sdprecon.projection.jit import helper, kernel


@helper
def _weigh(
    integral: np.float32,
    count: np.float32,
    factor: np.float32,
    background: np.float32,
    floor: np.float32,
    ratio: bool,
) -> np.float32:
    # The floor keeps the ratio finite where an iterate is zero along a line that has counts.
    mean = factor * max(integral, np.float32(0)) + background
    mean = max(mean, factor * floor, np.float32(1e-30))
    return count * factor / mean if ratio else mean


@kernel
def weigh_lines(
    values: np.ndarray,
    views: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    background: np.ndarray,
    floor: float,
    ratio: bool,
    start: int,
    stop: int,
) -> None:
    """All arrays are (views, lines); `values` holds the listed views only."""
    for n in range(start, stop):
        row, y, m, b = values[n], counts[views[n]], factors[views[n]], background[views[n]]
        for i in range(len(row)):
            row[i] = _weigh(row[i], y[i], m[i], b[i], np.float32(floor), ratio)


@kernel
def weigh_bins(
    values: np.ndarray,
    views: np.ndarray,
    value_starts: np.ndarray,
    starts: np.ndarray,
    planes: np.ndarray,
    counts: np.ndarray,
    factors: np.ndarray,
    background: np.ndarray,
    floor: float,
    ratio: bool,
    start: int,
    stop: int,
) -> None:
    """The same for listed TOF bins, whose factors are their lines'."""
    bins = factors.shape[1]
    for n in range(start, stop):
        v = views[n]
        shift = np.uintp(value_starts[n] - starts[v * bins])
        for b in range(bins):
            m = factors[v, b]
            for e in range(np.uintp(starts[v * bins + b]), np.uintp(starts[v * bins + b + 1])):
                values[e + shift] = _weigh(
                    values[e + shift],
                    counts[e],
                    m[planes[e]],
                    background[e],
                    np.float32(floor),
                    ratio,
                )
