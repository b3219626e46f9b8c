"""Counts and expected counts, added up until their Poisson noise is small.

Adding up costs little, so a sparse scan gives all its counts. Projecting costs more, so only the
middle views of each row are projected, and stand for the others. That turns the image a little to
and fro, which the refit undoes like any other fault of the image.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.evaluation.fit.modelled import rows_of, slabs_of
from sdprecon.evaluation.fit.noise import Noise, is_smooth
from sdprecon.geometry.layout import Layout
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.measurement import DEAD, Measurement

_ALL_VIEWS_UP_TO = 2**20  # lines that are quickly projected
_LINES_AT_ONCE, _LINES_FOR_NOISE = 2**24, 2**19
_ENOUGH_COUNTS = 4e6  # with more, the limits decide and not the noise


class Pair(NamedTuple):
    """The counts and their expected values in the same cells."""

    counts: np.ndarray
    expected: np.ndarray


class Terms(NamedTuple):
    """The sums of each term over the same live lines. `trues` are those that the image gives."""

    counts: np.ndarray
    background: np.ndarray
    factors: np.ndarray
    trues: np.ndarray

    @property
    def pair(self) -> Pair:
        return Pair(self.counts, self.trues + self.background)


@dataclass(frozen=True, eq=False)
class Sums:
    layout: Layout
    taken: np.ndarray
    """The number of views in each row whose counts were added up."""
    angles: np.ndarray
    """The mean angle of each row."""
    rows: Terms
    """(rows, bins, slabs)."""
    planes: Terms
    """(planes,)."""
    projected: list[np.ndarray]
    """The views of each row that were projected."""
    paths: Terms
    """(projected views, bins), summed over the planes."""
    bin_noise: Noise
    path_noise: Noise
    """The noise in single bins, and that in their sums over the planes."""


def add_up(data: Measurement, likelihood: Likelihood | None, image: np.ndarray | None) -> Sums:
    """Add up a measurement, and the trues of an image. Without an image there are no trues."""
    layout, rows = data.layout, rows_of(data.layout)
    whole = math.prod(layout.shape) <= _ALL_VIEWS_UP_TO
    projected = [row if whole else _middle(row, 2) for row in rows]
    wanted = _ENOUGH_COUNTS / len(rows) / _counts_in_view(data, rows)
    taken = [_middle(row, max(wanted, len(few))) for row, few in zip(rows, projected, strict=True)]
    adder = _Adder(data, projected, taken)
    size = max(_LINES_AT_ONCE // (len(projected[0]) * layout.bins * layout.planes), 1)
    for first in range(0, len(rows), size):
        numbers = range(first, min(first + size, len(rows)))
        views = np.concatenate([projected[n] for n in numbers])
        if likelihood is None or image is None:
            adder.add(numbers, np.broadcast_to(np.float32(0), (len(views), *layout.shape[1:])), 1)
        else:
            adder.add(numbers, likelihood.system.trues(image, views), likelihood.system.threads)
    views, paths = np.concatenate(projected), Terms(*adder.paths)
    path_noise, pairs = Noise(), _neighbours(views)
    counts, expected = (values[pairs] for values in paths.pair)
    path_noise.add(counts, expected * is_smooth(expected))
    return Sums(
        layout,
        np.array([len(row) for row in taken]),
        np.array([layout.angles()[row].mean() for row in taken]),
        Terms(*adder.rows),
        Terms(*adder.planes.sum(axis=1)),
        projected,
        paths,
        adder.bin_noise,
        path_noise,
    )


def _middle(row: np.ndarray, least: float) -> np.ndarray:
    """At least so many views of a row, with as many left out on either side."""
    margin = max(math.floor((len(row) - least) / 2), 0)
    return row[margin : len(row) - margin]


def _counts_in_view(data: Measurement, rows: list[np.ndarray]) -> float:
    totals = [data.counts[row[0]].sum(dtype=np.float64) for row in rows[:: len(rows) // 4 + 1]]
    return max(float(np.mean(totals)), 1e-30)


def _neighbours(views: np.ndarray) -> np.ndarray:
    """The places in `views` of pairs of neighbouring views, one pair after another."""
    places: list[int] = []
    for place in np.flatnonzero(np.diff(views) == 1).tolist():
        if not places or places[-1] < place:
            places += [place, place + 1]
    return np.array(places, int)


class _Adder:
    """Fills the arrays of `Sums`, row by row. Their first axis runs over the four `Terms`."""

    def __init__(
        self, data: Measurement, projected: list[np.ndarray], taken: list[np.ndarray]
    ) -> None:
        layout = data.layout
        self._data, self._projected, self._taken = data, projected, taken
        self._summing = slabs_of(layout)[0]
        self._starts = np.cumsum([0, *map(len, projected)])
        self._dead = DEAD * max(data.factors[row[0]].max() for row in projected[::4])
        self.rows = np.zeros((4, len(taken), layout.bins, self._summing.shape[1]))
        self.planes = np.zeros((4, len(taken), layout.planes))
        self.paths = np.zeros((4, self._starts[-1], layout.bins))
        self.bin_noise = Noise()

    def add(self, rows: range, trues: np.ndarray, threads: int) -> None:
        """Add some rows, given the trues of their projected views."""
        starts = self._starts[rows.start : rows.stop + 1] - self._starts[rows.start]
        parts = np.split(trues, starts[1:-1])
        run_pieces(threads, len(rows), lambda n: self._add_row(rows[n], parts[n]))
        if not rows.start:
            views = np.concatenate(self._projected[: rows.stop])
            pairs = _neighbours(views)[: 2 * (_LINES_FOR_NOISE // trues[0].size // 2 or 1)]
            if len(pairs):
                counts, background, _ = np.stack([self._live(v) for v in views[pairs]], axis=1)
                expected = trues[pairs] + background
                self.bin_noise.add(counts, expected * is_smooth(expected.sum(axis=2))[..., None])

    def _live(self, view: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        data = self._data
        counts, background, factors = data.counts[view], data.background[view], data.factors[view]
        if factors.min() <= self._dead:
            live = factors > self._dead
            return counts * live, background * live, factors
        return counts, background, factors

    def _add_row(self, row: int, trues: np.ndarray) -> None:
        projected = self._projected[row]
        sums = np.zeros((4, *trues.shape[1:]), np.float32)
        for n, view in enumerate(projected):
            for kind, values in enumerate((*self._live(view), trues[n])):
                sums[kind] += values
                self.paths[kind, self._starts[row] + n] = np.einsum("bp->b", values)
        (factors, modelled), in_planes = sums[2:] @ self._summing, sums[2].sum(axis=0)
        others = np.setdiff1d(self._taken[row], projected)
        for view in others:
            for kind, values in enumerate(self._live(view)):
                sums[kind] += values
        by_slab, by_plane = sums @ self._summing, np.einsum("kbp->kp", sums)
        if len(others):
            integrals, is_known = _integrals(
                factors, modelled, by_slab[2] / (len(others) + len(projected))
            )
            by_slab[3] += (by_slab[2] - factors) * integrals
            by_slab *= is_known
            by_plane[3] *= by_plane[2] / np.maximum(in_planes, 1e-30)
        self.rows[:, row], self.planes[:, row] = np.maximum(by_slab, 0), np.maximum(by_plane, 0)


def _integrals(
    factors: np.ndarray, trues: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (bins, slabs) line integrals of the projected views, and where they are known.

    A gap takes those of its neighbours. `usual` is the row's factor in one view.
    """

    def filled(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((1, 1), (0, 0)))
        return values + 0.02 * (padded[2:] + padded[:-2])

    factors = filled(factors)
    return filled(trues) / np.maximum(factors, 1e-30), factors >= 0.005 * usual
