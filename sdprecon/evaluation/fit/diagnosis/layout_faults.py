"""Mistakes in how the sinogram is laid out, which are tried on its sums and not on the model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sdprecon.evaluation.fit.checks import SIGMAS
from sdprecon.evaluation.fit.noise import is_smooth
from sdprecon.evaluation.fit.sums import Sums
from sdprecon.geometry.detectors import ring_pairs
from sdprecon.geometry.layout import Layout, Segment
from sdprecon.model.measurement import Measurement

_ORDERS = {
    "ascending": lambda segment: (segment.lowest, 0),
    "positive-first": lambda segment: (abs(segment.ring_difference), -segment.lowest),
}


class LayoutFaults:
    def __init__(self, data: Measurement, sums: Sums) -> None:
        self._data, self._sums, self._layout = data, sums, data.layout

    @cached_property
    def _net(self) -> np.ndarray:
        """The (views, bins) trues, with every view."""
        data, views = self._data, range(self._layout.views)
        return np.array([(data.counts[v] - data.background[v]).sum(axis=1) for v in views], float)

    def axes_are_swapped(self) -> bool:
        """Every view sees the whole object, so the views' totals are more alike than the bins'."""
        if self._layout.views != self._layout.bins:
            return False
        return bool(self._net.sum(axis=1).std() > 2 * self._net.sum(axis=0).std())

    def covers_360_degrees(self) -> bool:
        """Over 360 degrees, the second half of the views is the mirror image of the first."""
        layout = self._layout
        half, unpaired = layout.views // 2, 1 - layout.bins % 2
        if abs(layout.angular_range_deg) >= 360 or half < 2 or layout.bins < 2:
            return False
        net = self._net[:, unpaired:]
        first, second = net[:half], net[-half:]
        noise = np.square(np.diff(first, axis=0)).mean()
        mirrored, direct = (np.square(first - other).mean() for other in (second[:, ::-1], second))
        return bool(mirrored - noise < 0.25 * (direct - noise) and direct > 1.1 * noise)

    def empty_share(self, least_expected: float) -> float:
        """Give the share of the paths that are empty, beyond what Poisson statistics predict.

        The model may be far off, so a path expects what its neighbours hold. For a gap that is
        wider than those, it expects at least a share of what the model says.
        """
        counts, expected = self._sums.paths.pair
        # Beside the trace of a point, a wrong image expects counts where there are none.
        in_traces = ~is_smooth(expected)
        if expected[in_traces].sum() > expected.sum() / 2:
            expected = expected * (expected >= expected.max(axis=1, keepdims=True))
        else:
            expected = expected * ~in_traces
        near = np.abs(np.arange(counts.shape[1])[:, None] - np.arange(counts.shape[1])) <= 3
        expected = expected * np.clip(counts @ near / (expected @ near + 1e-300), least_expected, 1)
        # Counts that were scaled up come in larger steps, and are more often zero.
        step = counts.min(where=counts > 0, initial=np.inf)
        chance = np.exp(-expected / max(min(step, self._sums.bin_noise.scale()), 1))
        likely_hit = chance < 0.5
        surplus = np.count_nonzero(counts[likely_hit] == 0) - chance[likely_hit].sum()
        least = 0.003 * likely_hit.sum() + SIGMAS * np.sqrt(chance[likely_hit].sum())
        return float(surplus / likely_hit.sum()) if surplus > least else 0.0

    def lacks_ring_pairs(self) -> bool:
        """Whether the planes agree far better if each counts by the ring pairs that it merges."""
        layout, factors = self._layout, self._sums.planes.factors
        weighted = self._spread(layout, factors * ring_pairs(layout))
        return weighted < 0.3 * self._spread(layout, factors)

    def better_order(self) -> str | None:
        """Give the order of the segments in which the planes agree far better, if there is one."""
        layout, factors = self._layout, self._sums.planes.factors
        spreads = {}
        for name, key in _ORDERS.items():
            other = replace(layout, segments=tuple(sorted(layout.segments, key=key)))
            # Factors that were worked out from the geometry belong to the stated order.
            moved = np.concatenate([factors[_planes_of(layout, each)] for each in other.segments])
            spreads[name] = min(self._spread(other, factors), self._spread(other, moved))
        best = min(spreads, key=spreads.__getitem__)
        return best if spreads[best] < 0.3 * self._spread(layout, factors) else None

    def _spread(self, layout: Layout, factors: np.ndarray) -> float:
        """Planes of one height see the same activity. Give the chi-square between them."""
        planes = self._sums.planes
        height = np.rint(layout.axial_mm() / layout.scanner.ring_pitch_mm + 0.25)
        group = np.unique(height, return_inverse=True)[1]
        net = planes.counts - planes.background
        rates = np.bincount(group, net) / (np.bincount(group, factors) + 1e-300)
        variance = planes.counts + 0.25 * planes.counts.mean()
        return float(((net - rates[group] * factors) ** 2 / variance).sum())


def _planes_of(layout: Layout, segment: Segment) -> np.ndarray:
    return layout.segment_of_plane() == layout.segments.index(segment)
