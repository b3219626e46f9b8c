"""The measured counts, and the terms that predict their mean from an image.

In each bin, mean = factors x (line integrals in mm) + background.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import LazySinogram, SparseSinogram, Values, values_at
from sdprecon.model.listmode.events import Events
from sdprecon.projection.tof_bins import TofBins

DEAD = 1e-12  # of the largest factor; STIR marks a gap by a correction of 1e20, not by 0


@dataclass(frozen=True, eq=False)
class TofFactors:
    """Factors that differ between the TOF bins of a line.

    `sparse` has one for each TOF bin that holds counts. The sensitivity needs the others too, so
    `block(k)` reads those of TOF bin k, as (views, bins, planes).
    """

    sparse: np.ndarray
    block: Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class TofCounts:
    """The time-of-flight bins that hold counts, with the counts and expected background of each.

    `counts` and `background` are flat float32 arrays, with one value for each entry of `bins`.
    """

    bins: TofBins
    counts: np.ndarray
    background: np.ndarray
    factors: TofFactors | None = None


@dataclass(frozen=True, eq=False)
class Measurement:
    """The data of one bed position, as C-ordered float32 arrays of shape (views, bins, planes).

    `factors` multiplies the line integrals, so it holds attenuation and efficiency, not the
    correction factors that are their reciprocals. `background` is the expected randoms and scatter,
    in counts; it is not multiplied by `factors`. Any of the three may be a `LazySinogram`, so read
    them by views. A lazy background is zero in dead lines.

    With TOF, `counts` and `background` are sums over all TOF bins, `factors` is shared by the TOF
    bins of a line, and `tof` lists the bins with counts: the likelihood needs no others. Where
    the TOF bins have factors of their own, `tof.factors` has them and `factors` is their mean.

    For a table of crystals the data are the `events`, and all else is their sum in the cells of the
    nearby cylinder. `tof` then has one entry for each event.
    """

    layout: Layout
    counts: Values
    factors: Values
    background: Values
    tof: TofCounts | None = None
    events: Events | None = None

    def __post_init__(self) -> None:
        for array in (self.counts, self.factors, self.background):
            # The kernels index these without bounds checks.
            if (array.shape, array.dtype) != (self.layout.shape, np.float32):
                raise ValueError(f"expected float32 {self.layout.shape}, not {array.shape}")
            if isinstance(array, np.ndarray) and not array.flags.c_contiguous:
                raise ValueError("sinograms must be C-ordered")
        if (self.tof is None) != (self.layout.tof is None):
            raise ValueError("TOF counts and a TOF layout go together")


def dead_lines(factors: Values) -> np.ndarray:
    """Give the mask of the lines that detect nothing, such as those through a gap."""
    return factors <= DEAD * factors.max()


def with_scaled_factors(data: Measurement, divisor: float, threads: int = 1) -> Measurement:
    """Give the measurement with all its factors divided by one number."""
    by, tof = np.float32(divisor), data.tof
    if tof and (own := tof.factors):
        tof = replace(tof, factors=TofFactors(own.sparse / by, lambda k: own.block(k) / by))
    events = data.events and data.events.divided(divisor)
    factors = np.empty(data.layout.shape, np.float32)

    def divide(start: int, stop: int) -> None:
        np.divide(data.factors[start:stop], by, out=factors[start:stop])

    run_ranges(threads, len(factors), divide, factors[0].size)
    return replace(data, factors=factors, tof=tof, events=events)


def in_dead_lines(data: Measurement, dead_up_to: float) -> tuple[float, float]:
    """Give the counts and the expected background in the lines with at most this factor."""
    counts, background, least = data.counts, data.background, np.float32(dead_up_to)
    lost = expected = 0.0
    if isinstance(counts, SparseSinogram):
        lost = counts.values[values_at(data.factors, counts.lines) <= least].sum(dtype=float)
        if isinstance(background, LazySinogram):
            return float(lost), 0.0
    for view, factors in enumerate(data.factors):
        if factors.min() <= least:
            dead = np.flatnonzero(factors <= least)
            if not isinstance(counts, SparseSinogram):
                lost += counts[view].take(dead).sum(dtype=float)
            if not isinstance(background, LazySinogram):
                expected += background[view].take(dead).sum(dtype=float)
    return float(lost), float(expected)
