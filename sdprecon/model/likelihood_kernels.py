"""The kernel that turns a batch's line integrals into expected counts or count ratios, in place.

The mean is factor x integral + background. The ratio is factor x counts / mean, which is what the
gradient back-projects.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    exponent,
    fill,
    larger,
    load_first,
    mantissa,
    precise_dot,
    store_first,
    total,
    where_positive,
)
from sdprecon.projection.batches import Batch

# What the integrals become. CHANGE takes them as an increment to the snapshot's, and gives the
# ratio after it minus the ratio before it.
MEAN, RATIO, CHANGE = range(3)

ORDINARY_RATIO = 2  # counts / mean up to this is no more than the subsets' usual disagreement

_LOG_2 = np.log(2.0)


class EntryTerms(NamedTuple):
    """The whole scan's flat arrays, in which the values of path n begin at `starts[n]`.

    With TOF, `planes` has the plane of each sparse TOF bin, and `by_line` says that `factors` has a
    value only for each line. Without TOF, `planes` is empty. The mean is kept at or above
    factor x `floor`, so `floor` is a lower bound on the line integral where there is no
    background.
    """

    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    starts: np.ndarray
    planes: np.ndarray
    by_line: bool
    floor: np.float32


class Conversion(NamedTuple):
    """What to compute from the line integrals. `result` is MEAN, RATIO or CHANGE.

    `logs` asks for the sum of counts x ln(mean). `snapshot_integrals` is empty, or has an element
    for every entry of the scan: RATIO writes the integrals there, and CHANGE reads them.
    `thresholds` is empty, or has a value for each plane; the entries whose `_excess_ratio` is above
    it are then reported.
    """

    result: int
    logs: bool
    snapshot_integrals: np.ndarray
    thresholds: np.ndarray


class PassBuffers(NamedTuple):
    """The kernel's outputs: each path's sum of logarithms, and the entries above their threshold.

    The sums are kept apart so that their total does not depend on the batches. `spare` is scratch
    space for twice the values of any path.
    """

    logs: np.ndarray
    found: np.ndarray
    spare: np.ndarray


@helper
def _mean(integral: Any, factor: Any, background: Any, floor: np.float32) -> Any:
    # The floor keeps the ratio finite where an iterate is zero along a line that has counts.
    return larger(larger(1e-30, factor * floor), factor * larger(0, integral) + background)


@helper
def _log_sum(counts: Any, mean: Any) -> float:
    """ln m = 2 artanh((m - 1) / (m + 1)), whose series is within 1e-9 for a mantissa m."""
    m = mantissa(mean)
    s = (m - 1) / (m + 1)
    q = s * s
    rest = s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9)))))
    # `mantissa` and `exponent` hide a NaN or an infinity, so mean - mean brings it back as NaN.
    return precise_dot(counts, rest + (mean - mean)) + _LOG_2 * precise_dot(counts, exponent(mean))


@helper
def _excess_ratio(ratio: Any, factor: Any, mean: Any, background: Any) -> Any:
    """The ratio beyond ORDINARY_RATIO x factor, or 0 where the mean is mostly background."""
    return where_positive(mean - 2 * background, ratio - ORDINARY_RATIO * factor)


@kernel
def convert_integrals(
    values: np.ndarray, batch: Batch, terms: EntryTerms, conversion: Conversion, out: PassBuffers
) -> tuple[int, int]:
    """Replace a packed batch's line integrals by what `conversion` asks for.

    Return the number of entries above their threshold, and the number that hold counts. Both are 0
    if there are no thresholds.
    """
    logs, found, spare = out
    count, with_counts = 0, 0
    per_path = len(terms.factors) // (len(terms.starts) - 1)
    least_threshold = np.float32(np.inf)
    for plane in range(len(conversion.thresholds)):
        least_threshold = min(least_threshold, conversion.thresholds[plane])
    for n in range(len(batch.paths)):
        path, to = batch.paths[n], batch.places[n]
        size = batch.places[n + 1] - to
        first = terms.starts[path]
        factors, factors_at = terms.factors, first
        if terms.by_line:
            first_line = np.uintp(path * per_path)
            for e in range(np.uintp(size)):
                spare[e] = factors[first_line + terms.planes[np.uintp(first) + e]]
            factors, factors_at = spare, 0
        nonzero, above_threshold, summed = fill(0), fill(0), 0.0
        for at in range(0, size, LANES):
            left = size - at
            integral = load_first(values, to + at, left)
            factor = load_first(factors, factors_at + at, left)
            background = load_first(terms.background, first + at, left)
            counts = load_first(terms.counts, first + at, left)
            if conversion.result == CHANGE:
                before = load_first(conversion.snapshot_integrals, first + at, left)
                old = _mean(before, factor, background, terms.floor)
                new = _mean(before + integral, factor, background, terms.floor)
                result = counts * factor / new - counts * factor / old
            else:
                mean = _mean(integral, factor, background, terms.floor)
                result = mean if conversion.result == MEAN else counts * factor / mean
                if len(conversion.snapshot_integrals):
                    store_first(conversion.snapshot_integrals, first + at, left, integral)
                if conversion.logs:
                    summed += _log_sum(counts, mean)
                if len(conversion.thresholds):
                    excess = _excess_ratio(result, factor, mean, background)
                    store_first(spare, size + at, left, excess)
                    nonzero = nonzero + where_positive(counts, 1)
                    above_threshold = larger(above_threshold, excess - least_threshold)
            store_first(values, to + at, left, result)
        logs[n] = summed
        with_counts += int(total(nonzero))
        for e in range(size if total(above_threshold) > 0 else 0):
            excess = spare[np.uintp(size + e)]
            if excess > least_threshold:
                entry_plane = (
                    terms.planes[first + e] if len(terms.planes) else e % len(conversion.thresholds)
                )
                found[count] = first + e
                count += excess > conversion.thresholds[entry_plane]
    return count, with_counts
