"""The counts of a known source, summed by crystal and by angle, beside what a detection predicts.

A pair's mean is efficiency x source + randoms, where the source is its attenuated line integral
plus its scatter. The observed sums hold the part of each count that the source explains, so at the
maximum of the likelihood they equal the expected ones.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.detector.rings import RingBins
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.detection import Detection, PairSums
from sdprecon.model.listmode.events import Events
from sdprecon.model.measurement import Measurement
from sdprecon.projection.listmode.ray_kernels import Lines

_PAIRS_PER_COUNT, _LEAST_PAIRS, _MOST_PAIRS = 2, 2e6, 2e7


class Exposure(Protocol):
    """A normalisation scan."""

    def sums(self, detection: Detection, angles: bool) -> tuple[PairSums, PairSums]:
        """Give the observed and the expected sums. Those by angle are needed only if asked for."""


class ListExposure:
    """A table's events, and an even sample of its pairs that is large beside them.

    `source` gives the source of some lines, or 0 for those that are not to be used.
    """

    def __init__(
        self,
        detection: Detection,
        events: Events,
        source: Callable[[Lines], np.ndarray],
        threads: int,
    ) -> None:
        self._threads = threads
        wanted = np.clip(
            _PAIRS_PER_COUNT * events.counts.sum(dtype=float), _LEAST_PAIRS, _MOST_PAIRS
        )
        stride = detection.stride_for(float(wanted))
        drawn = [np.array(pairs.lines[1:3]) for pairs in detection.pairs(stride=stride)]

        def lit(first: np.ndarray, second: np.ndarray, *more: np.ndarray) -> list[np.ndarray]:
            values = source(detection.lines(first, second))
            return [part[values > 0] for part in (first, second, values, *more)]

        self._pairs = lit(*np.hstack(drawn))
        self._pairs[2] *= stride
        self._events = lit(events.first, events.second, events.counts, events.background)

    def sums(self, detection: Detection, angles: bool) -> tuple[PairSums, PairSums]:
        def summed(columns: list[np.ndarray]) -> PairSums:
            def work(start: int, stop: int) -> PairSums:
                first, second, source, *counted = (column[start:stop] for column in columns)
                lines, sums = detection.lines(first, second), detection.no_sums()
                values = detection.of(lines) * source
                if counted:
                    values = counted[0] * values / np.maximum(values + counted[1], 1e-30)
                for crystals in (first, second):
                    sums.crystals[:] += np.bincount(crystals, values, len(sums.crystals))
                if angles:
                    detection.add_angles(sums.angles, lines, values)
                return sums

            return _total(run_ranges(self._threads, len(columns[0]), work))

        return summed(self._events), summed(self._pairs)


class SinogramExposure:
    """The counts of rings, with the (views, bins, planes) `source`, which is 0 in unused bins."""

    def __init__(self, layout: Layout, data: Measurement, source: np.ndarray, threads: int) -> None:
        self._layout, self._data, self._source, self._threads = layout, data, source, threads

    def sums(self, detection: Detection, angles: bool) -> tuple[PairSums, PairSums]:
        bins, data = RingBins(self._layout, detection), self._data

        def work(start: int, stop: int) -> tuple[PairSums, PairSums]:
            observed, expected = detection.no_sums(), detection.no_sums()
            for view in range(start, stop):
                source = self._source[view].T
                mean = np.maximum(bins.of_view(view) * source + data.background[view].T, 1e-30)
                bins.add_view(observed, view, source * data.counts[view].T / mean)
                bins.add_view(expected, view, source)
            return observed, expected

        parts = run_ranges(self._threads, self._layout.views, work, data.counts[0].size)
        return _total([part[0] for part in parts]), _total([part[1] for part in parts])


def _total(parts: list[PairSums]) -> PairSums:
    return PairSums(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))
