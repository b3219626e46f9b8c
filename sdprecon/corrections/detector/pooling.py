"""Estimates the crystals' efficiencies from their counts, pooled as far as the noise demands.

Each level, from the place in a block down to the single crystal, keeps the share of its departures
that noise does not explain. That is empirical Bayes with a gamma prior.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.corrections.detector.symmetry import Places

_LONGEST_BLOCK = 32  # crystals
_SIGMAS = 5.0  # a crystal so far from its peers keeps its own value
_DEAD_SHARE, _ENOUGH_TO_MISS = 0.03, 15.0


class Pooled(NamedTuple):
    """The `efficiencies`, and their part that depends on the place in a `block` of this size."""

    efficiencies: np.ndarray
    by_place: np.ndarray
    block: tuple[int, int]


def dead_crystals(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give the mask of the crystals that should have counted, but counted next to nothing."""
    return (expected > _ENOUGH_TO_MISS) & (observed < _DEAD_SHARE * expected)


def pooled(observed: np.ndarray, exposure: np.ndarray, places: Places) -> Pooled:
    """`exposure` is what each crystal would count with an efficiency of 1, or 0 if it is dead."""
    across, along = (period(index, observed, exposure) for index in (places.across, places.along))
    in_block = places.across % across, places.along % along
    block = (places.side * (places.across.max() + 1) + places.across // across) * (
        places.along.max() + 1
    )
    levels = [*in_block, in_block[0] * along + in_block[1], places.kind, places.side, places.along]
    levels += [np.unique(block + places.along // along, return_inverse=True)[1]] * (
        across * along > 1
    )
    values = np.full(len(observed), observed.sum() / exposure.sum())
    for n, groups in enumerate([*levels, np.arange(len(observed))]):
        values *= _shrunk(np.bincount(groups, observed), np.bincount(groups, exposure * values))[
            groups
        ]
        if n == 2:
            by_place = values.copy()
    return Pooled(values, by_place, (across, along))


def period(index: np.ndarray, observed: np.ndarray, exposure: np.ndarray) -> int:
    """Give the period with which the efficiencies repeat along an index, or 1 if none shows."""
    counts, means = np.bincount(index, observed), np.bincount(index, exposure)
    means *= counts.sum() / means.sum()

    def misfit(length: int) -> tuple[float, int]:
        place = np.arange(len(counts)) % length
        ratios = np.bincount(place, counts) / np.maximum(np.bincount(place, means), 1e-30)
        fitted = np.maximum(means * ratios[place], 1e-30)
        return float(((counts - fitted) ** 2 / fitted).sum()), length

    fits = [
        misfit(n)
        for n in range(1, min(_LONGEST_BLOCK, len(counts) // 2) + 1)
        if len(counts) % n == 0
    ]
    if not fits:
        return 1
    # The Bayesian information criterion, with the scatter that even the best period leaves.
    noise = max(1.0, min(chi2 / (len(counts) - length) for chi2, length in fits))
    return min(fits, key=lambda fit: fit[0] / noise + np.log(len(counts)) * fit[1])[1]


def _shrunk(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The posterior mean of each group's counts over its mean."""
    squares, usual = (counts - means) ** 2, means > 0
    for _ in range(3):
        variance = (squares - means)[usual].sum() / max((means[usual] ** 2).sum(), 1e-30)
        variance = max(variance, 1e-8)
        usual = (means > 0) & (squares < _SIGMAS**2 * (means + variance * means**2 + 1))
    prior_counts = np.where(usual | (means == 0), 1 / variance, 0.5)
    return (counts + prior_counts) / (means + prior_counts)
