"""How deep the crystals are, and where in them a photon first interacts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Material = Literal["lyso", "lso", "bgo", "gso", "labr3", "nai", "baf2"]
# Linear attenuation at 511 keV, in 1/mm. Makers' figures differ by a few per cent.
_MU_PER_MM = {
    "lyso": 0.083,
    "lso": 0.087,
    "bgo": 0.096,
    "gso": 0.070,
    "labr3": 0.047,
    "nai": 0.034,
    "baf2": 0.045,
}


@dataclass(frozen=True)
class CrystalDepth:
    """The methods are for a photon that meets an endless slab at an angle with this `cosine`."""

    depth_mm: float
    material: Material = "lyso"

    @property
    def mu_per_mm(self) -> float:
        """The material's linear attenuation coefficient."""
        return _MU_PER_MM[self.material]

    def stopped(self, cosine: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the share of the photons that interact."""
        return -np.expm1(-self.mu_per_mm * self.depth_mm / np.maximum(cosine, 1e-6))

    def mean_mm(self, cosine: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the mean depth of their first interaction, below the front face."""
        stopped = self.stopped(cosine)
        return cosine / np.float64(self.mu_per_mm) - self.depth_mm * (1 - stopped) / stopped
