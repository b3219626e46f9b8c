"""The randoms of one time frame, from those of the whole study and the frame's own delayeds.

A short frame has too few delayeds to show each crystal's singles. But the crystals do not change,
and where the activity lies changes their rates only smoothly. So a frame's randoms are the study's,
times its share of the delayeds, times a smooth trend around and along the scanner.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import LazySinogram, Values, total, values_at

_ORDERS = 3  # of the harmonics around the ring, and of the polynomial along it
_SPREAD = 0.5  # the prior standard deviation of a coefficient in the singles' logarithm
_BY_CHANCE = 2.5  # a chi-squared for each coefficient that noise seldom exceeds
_MOST_STEPS = 20


class Trend(NamedTuple):
    """A frame's `share` of the delayeds, and float32 factors whose product includes that."""

    share: float
    by_path: np.ndarray
    """(views x bins,)"""
    by_plane: np.ndarray

    def at(self, lines: np.ndarray) -> np.ndarray:
        """Give the frame's randoms over the study's, in some lines of the flat sinogram."""
        path, plane = np.divmod(lines, len(self.by_plane))
        return self.by_path[path] * self.by_plane[plane]


class FrameRandoms(LazySinogram):
    """The study's randoms, which sum to `whole_total`, times a frame's trend."""

    def __init__(self, whole: Values, whole_total: float, trend: Trend) -> None:
        views, bins, planes = whole.shape
        super().__init__((views, bins, planes))
        self._whole, self._total, self.trend = whole, whole_total * trend.share, trend

    def view(self, view: int) -> np.ndarray:
        values = self._whole[view] * self.trend.by_plane
        values *= self.trend.by_path.reshape(len(self), -1, 1)[view]
        return values

    def at(self, lines: np.ndarray) -> np.ndarray:
        return values_at(self._whole, lines) * self.trend.at(lines)

    def total(self) -> float:
        """The trend has a mean of 1 over the delayeds, so this is right but for their noise."""
        return self._total


class StudyRandoms:
    """The `whole` study's randoms, with what each frame's delayeds say of its own.

    `frames` gives, for each frame, lots of delayeds as their lines and any weights.
    """

    def __init__(
        self,
        whole: Values,
        layout: Layout,
        frames: Iterable[Iterable[tuple[np.ndarray, np.ndarray | None]]],
    ) -> None:
        self._whole, self._total = whole, total(whole)
        self._bases = _around(layout), _along(layout)
        self._margins = [np.zeros(len(basis)) for basis in self._bases]
        self._sums: list[tuple[float, list[np.ndarray]]] = []
        for delayeds in frames:
            margins = [np.zeros(len(basis)) for basis in self._bases]
            for lines, weights in delayeds:
                for margin, places in zip(margins, np.divmod(lines, layout.planes), strict=True):
                    margin += np.bincount(places, weights, len(margin))
            sums = [np.einsum("n,nk", *pair) for pair in zip(margins, self._bases, strict=True)]
            self._sums.append((margins[1].sum(), sums))
            self._margins = [a + b for a, b in zip(self._margins, margins, strict=True)]

    def of_frame(self, frame: int) -> FrameRandoms:
        """Fit a frame's trend, and give its randoms. Without any delayeds, it expects one."""
        count, sums = self._sums[frame]
        share = max(count, 1) / max(self._margins[1].sum(), 1)
        parts = zip(self._bases, self._margins, sums, strict=True)
        by_path, by_plane = (_fitted(*each, count) for each in parts)
        trend = Trend(share, by_path.astype(np.float32), (share * by_plane).astype(np.float32))
        return FrameRandoms(self._whole, self._total, trend)


def _around(layout: Layout) -> np.ndarray:
    """The harmonics of the detectors' angle, summed over each path's two ends."""
    half = np.arccos(layout.radial_mm() / layout.scanner.radius_mm)
    orders, angles = np.arange(1, _ORDERS + 1), layout.angles()[:, None, None]
    both = 2 * np.exp(1j * orders * angles) * np.cos(orders * half[:, None])
    return np.hstack([both.real.reshape(-1, _ORDERS), both.imag.reshape(-1, _ORDERS)])


def _along(layout: Layout) -> np.ndarray:
    """The Legendre polynomials of z, summed over each plane's two ends."""
    scanner = layout.scanner
    differences = np.array([segment.ring_difference for segment in layout.segments])
    rise_mm = differences[layout.segment_of_plane()] * scanner.ring_pitch_mm
    ends = (layout.axial_mm() + [[-0.5], [0.5]] * rise_mm) / scanner.ring_pitch_mm
    return np.polynomial.legendre.legvander(2 * ends / scanner.rings, _ORDERS).sum(axis=0)[:, 1:]


def _fitted(basis: np.ndarray, whole: np.ndarray, sums: np.ndarray, count: float) -> np.ndarray:
    """The factors exp(basis . c) that give a frame's `sums` of the basis over its delayeds.

    This is Poisson regression by Newton's method. Only as much of c is kept as stands above its
    noise, so a frame that is like the whole gets factors of 1.
    """
    if not count:
        return np.ones(len(basis))
    size = basis.shape[1]
    found, prior = np.zeros(size), np.eye(size) / _SPREAD**2

    def factors(coefficients: np.ndarray) -> np.ndarray:
        values = np.exp(np.einsum("nk,k", basis, coefficients))
        return values / np.average(values, weights=whole)

    for _ in range(_MOST_STEPS):
        weighted = basis * (whole * factors(found) / whole.sum())[:, None]
        mean = weighted.sum(axis=0)
        information = count * (np.einsum("nk,nl", weighted, basis) - np.outer(mean, mean))
        step = np.linalg.solve(information + prior, sums - count * mean - prior @ found)
        found += step / max(1, 2 * np.abs(step).max())
        if np.abs(step).max() < 0.02:
            break
    chance = _BY_CHANCE * size / max(found @ information @ found, 1e-30)
    return factors(found * max(0, 1 - chance**2))
