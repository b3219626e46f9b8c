"""The depth of the centroid of a photon's energy, which is the place that a detector reports.

It lies deeper than the first interaction in solid crystal. Oblique photons also cross the gaps
between crystals, and Compton scatter carries some of the energy onwards. In the transport
approximation, that share of the scatter counts as no interaction at all.
"""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.crystal_depth import CrystalDepth
from sdprecon.geometry.crystals import Crystals

# The density of electrons times the Klein-Nishina cross-section at 511 keV, in 1/mm.
_COMPTON_PER_MM = {
    "lyso": 0.053,
    "lso": 0.055,
    "bgo": 0.052,
    "gso": 0.050,
    "labr3": 0.038,
    "nai": 0.027,
    "baf2": 0.036,
}
_IN_LINE = 0.98  # the cosine between neighbours' normals, below which they form a corner


def _onward_share() -> float:
    """The mean of the scattered photon's share of the energy times the cosine of its angle."""
    cosines = np.linspace(-1, 1, 201)[1::2]
    kept = 1 / (2 - cosines)
    klein_nishina = kept**2 * (kept + 1 / kept - 1 + cosines**2)
    return float(np.average(kept * cosines, weights=klein_nishina))


@dataclass(frozen=True)
class CentroidDepth(CrystalDepth):
    """The distribution of that depth, where crystals fill the share `packing` of the detector."""

    packing: float = 1.0

    @property
    def mu_per_mm(self) -> float:
        return self.packing * (super().mu_per_mm - _onward_share() * _COMPTON_PER_MM[self.material])

    def deviation_mm(self, cosine: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the standard deviation of the depth."""
        stopped = self.stopped(cosine)
        variance = (cosine / self.mu_per_mm) ** 2 - self.depth_mm**2 * (1 - stopped) / stopped**2
        return np.sqrt(np.maximum(variance, 0))


def centroid_depth(depth: CrystalDepth, crystals: Crystals | None) -> CentroidDepth:
    """Give the distribution in a table of crystals, or in rings, which have no gaps."""
    if crystals is None:
        return CentroidDepth(depth.depth_mm, depth.material)
    from scipy.spatial import KDTree

    centres = crystals.centres[: len(crystals) // crystals.stops]
    columns, first = np.unique(centres[:, :2], axis=0, return_index=True)
    apart_mm, near = (found[:, 1:] for found in KDTree(columns).query(columns, 3))
    normals, near = crystals.normals[first], np.minimum(near, len(first) - 1)
    in_line = np.einsum("nki,ni->nk", normals[near], normals) > _IN_LINE
    # At the end of a row, both neighbours lie on one side.
    ways = columns[near] - columns[:, None]
    in_line[:, 1] &= np.einsum("ni,ni->n", ways[:, 0], ways[:, 1]) < 0
    packing = 1.0
    rows_mm = apart_mm[in_line], np.diff(np.unique(centres[:, 2]))
    for pitches_mm, size_mm in zip(rows_mm, crystals.size_mm, strict=True):
        # At a corner or a wide gap photons are lost, and do not just get deeper.
        if len(crossed_mm := pitches_mm[pitches_mm < size_mm + depth.depth_mm / 2]):
            packing *= min(size_mm / float(crossed_mm.mean()), 1.0)
    return CentroidDepth(depth.depth_mm, depth.material, packing)
