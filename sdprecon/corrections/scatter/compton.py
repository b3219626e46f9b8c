"""Compton scattering of a 511 keV photon, and the chance that the energy window accepts it.

Each function takes the cosine of the scattering angle. The photon is left with the share
1 / (2 - cosine) of its energy.
"""

import math

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.scanner import FWHM_PER_SIGMA, Energy

_KEV = 511.0


def _cross_section(share: np.ndarray | float) -> np.ndarray:
    """The total Klein-Nishina cross-section at share x 511 keV, in squared electron radii."""
    k = np.asarray(share, float)
    log = np.log1p(2 * k)
    first = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    return 2 * np.pi * (first + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)


def per_steradian(cosine: np.ndarray) -> np.ndarray:
    """Return the Klein-Nishina density of directions. Its integral over the sphere is 1."""
    share = 1 / (2 - cosine)
    return share**2 * (share + 1 / share - 1 + cosine**2) / (2 * _cross_section(1))


def attenuation_ratio(cosine: np.ndarray) -> np.ndarray:
    """Return the attenuation coefficient after scattering, divided by that at 511 keV."""
    return _cross_section(1 / (2 - cosine)) / _cross_section(1)


def acceptance(cosine: np.ndarray, energy: Energy) -> np.ndarray:
    """Return the chance that the window accepts the photon, divided by that for 511 keV.

    The measured energy is Gaussian, with a width that grows as the square root of the energy.
    `InputError` is raised if the window misses the peak at 511 keV.
    """
    if not energy.low_kev < _KEV < energy.high_kev:
        raise InputError(
            f"the energy window {energy.low_kev:g}-{energy.high_kev:g} keV must hold 511 keV"
        )

    def accepted(kev: float) -> float:
        width = max(energy.resolution * math.sqrt(2 * _KEV * kev) / FWHM_PER_SIGMA, 1e-6)
        return math.erf((energy.high_kev - kev) / width) - math.erf((energy.low_kev - kev) / width)

    return np.array([accepted(_KEV / (2 - value)) for value in cosine]) / accepted(_KEV)
