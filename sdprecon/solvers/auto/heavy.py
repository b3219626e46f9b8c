"""The few "heavy" lines that dominate some voxels' updates, which `auto` projects every time.

A line's excess ratio is the value that it back-projects, factor x counts / mean, minus
ORDINARY_RATIO x factor. Its leverage is that excess over the sensitivity of the voxels that it
crosses: the share of their step that this one line decides. A subset multiplies both by the number
of subsets. Where leverage is high, as at the skin and in the end slices of a short scan, the
updates would oscillate. So heavy lines are taken out of the subsets, and are projected in every
subiteration. A line that holds mostly background is never heavy, since its ratio hardly depends on
the image.
"""

import math

import numpy as np

from sdprecon.model.likelihood import Likelihood
from sdprecon.model.likelihood_kernels import ORDINARY_RATIO

HEAVY = 0.004  # the least leverage
_HEAVY_SHARE = 0.015  # of the lines with counts, at most
_MOST_HEAVY = 40_000
# If fewer than _RARE of the lines are candidates, only a leverage above _EXTREME repays the work.
_RARE, _EXTREME = 5e-3, 0.1


def leverage_per_excess(likelihood: Likelihood, image: np.ndarray) -> np.ndarray:
    """Return each plane's leverage for an excess ratio of 1, on a central line through the object.

    It is the line's length in a voxel, times the mean of 1 / sensitivity along it.
    """
    grid, layout = likelihood.system.grid, likelihood.system.layout
    length_mm = grid.voxel_mm[0] * (2 / 3 if image.shape[2] == 1 else 1 / 2)
    if likelihood.uses_tof and layout.tof:
        length_mm /= 3.5 * layout.tof.sigma_mm / layout.tof.bin_mm + 0.3
    weights = image.sum(axis=2) + np.float32(1e-6 * likelihood.uniform_level)
    by_slice = np.einsum("xy,xyz->z", weights / weights.sum(), likelihood.sensitivity)
    radius_mm = math.sqrt(np.average(grid.radius_mm() ** 2, weights=weights))
    slopes = layout.slopes()[layout.bins // 2, layout.segment_of_plane()]
    z_mm = layout.axial_mm()[:, None] + slopes[:, None] * radius_mm * np.linspace(-1, 1, 5)
    seen = by_slice > 0
    inverse = np.interp(z_mm, grid.axis_mm(2)[seen], 1 / by_slice[seen].astype(float))
    return length_mm * inverse.mean(axis=1)


def heaviest(
    likelihood: Likelihood,
    entries: np.ndarray,
    snapshot_integrals: np.ndarray,
    by_plane: np.ndarray,
    with_counts: int,
) -> np.ndarray:
    """Return those of the candidate `entries` that have the highest leverage.

    `by_plane` is `leverage_per_excess`, and `with_counts` is the number of entries that hold
    counts.
    """
    terms = likelihood.at(entries)
    _, factors, _ = terms
    ratios = _ratios(snapshot_integrals[entries], terms, likelihood.terms.floor)
    excess = ratios - ORDINARY_RATIO * factors
    leverages = excess * by_plane[likelihood.planes_of(entries)]
    if len(entries) < _RARE * with_counts:
        entries, leverages = entries[leverages > _EXTREME], leverages[leverages > _EXTREME]
    most = min(math.ceil(_HEAVY_SHARE * with_counts), _MOST_HEAVY)
    if len(entries) <= most:
        return entries
    return entries[leverages > np.partition(leverages, -most - 1)[-most - 1]]


class HeavyLines:
    """Updates the ratios of some entries as the image moves away from a snapshot.

    It sets their `snapshot_integrals` to infinity, so that the subsets leave them out. Their work
    is counted as the share len(entries) / `with_counts` of a data pass.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        entries: np.ndarray,
        snapshot_integrals: np.ndarray,
        with_counts: int,
    ) -> None:
        self._system, self._floor = likelihood.system, likelihood.terms.floor
        self._integrals, self._terms = snapshot_integrals[entries], likelihood.at(entries)
        self._ratios = _ratios(self._integrals, self._terms, self._floor)
        self._projector = self._system.few_lines(entries, likelihood.uses_tof)
        self._views = likelihood.views_of(entries)
        self._work = math.ceil(2 * self._system.layout.views * len(entries) / with_counts)
        snapshot_integrals[entries] = np.inf

    def __len__(self) -> int:
        return len(self._ratios)

    def backproject_ratios(self, by_view: np.ndarray) -> np.ndarray:
        """Back-project their ratios at the snapshot, each times the weight of its view."""
        return self._projector.back(self._ratios * by_view[self._views])

    def ratio_change(self, move: np.ndarray) -> np.ndarray:
        """Return how their back-projected ratios change if the snapshot's image moves by `move`."""
        self._system.views_projected += self._work
        ratios = _ratios(self._integrals + self._projector.forward(move), self._terms, self._floor)
        return self._projector.back(ratios - self._ratios)


def _ratios(integrals: np.ndarray, terms: tuple[np.ndarray, ...], floor: np.float32) -> np.ndarray:
    counts, factors, background = terms
    mean = np.maximum(factors * np.maximum(integrals, 0) + background, factors * floor)
    return counts * factors / mean
