"""Multiple scatter, derived from single scatter and the energy window with no fitted constant.

Let q1 be the chance that the window accepts a photon that scattered once, and q2 twice. If the two
photons have the line integrals of attenuation a and b, then relative to the trues

    single = q1 (a + b),    double = q1^2 a b + q2 (a^2 + b^2) / 2.

With decays spread evenly along the path, double / single = (a + b) (q1 + 2 q2 / q1) / 6. The second
deflection also blurs the scatter. Each higher order follows from the last in the same way, but by
Poisson's law the ratio for order n is 2 / n times that for order 2.
"""

import numpy as np

from sdprecon.corrections.scatter import compton
from sdprecon.corrections.scatter.matrices import along, means
from sdprecon.corrections.scatter.nodes import Nodes
from sdprecon.geometry.scanner import Energy

_ORDERS = 4
_STEPS = 400


class MultipleScatter:
    """Adds multiple scatter to single scatter on the lines of `Nodes`."""

    def __init__(self, nodes: Nodes, energy: Energy) -> None:
        # The turn is 1 - cosine. Turns add up, since each adds itself to 511 keV / energy.
        turn = (np.arange(_STEPS) + 0.5) * 2 / _STEPS
        both_turns = (np.arange(2 * _STEPS - 1) + 1) * 2 / _STEPS
        chance = compton.per_steradian(1 - turn) * 4 * np.pi / _STEPS
        once = chance * compton.acceptance(1 - turn, energy)
        twice = np.convolve(chance, chance) * compton.acceptance(1 - both_turns, energy)
        other_photon, same_photon = once.sum(), 2 * twice.sum() / once.sum()
        self._per_mu_integral = float(other_photon + same_photon) / 6
        self._excess = float(np.average(compton.attenuation_ratio(1 - turn), weights=once)) - 1

        first = np.average(turn, weights=once)
        added = first, np.average(both_turns, weights=twice) - first
        # The squared angle is about twice the turn. Half of that is transaxial, and near the axis
        # a line moves by half of its deflection, in units of asin(s / radius).
        variance = np.average(added, weights=(other_photon, same_photon)) / 4
        self._across = _blur(nodes.radial_angles(), variance)
        # The deflected photon's end moves twice as far as the line, and it is either end.
        ends = _blur(nodes.axial_mm() / nodes.layout.scanner.radius_mm, 2 * variance)
        self._along = np.kron(ends, ends)

    def added_to(self, single: np.ndarray, mu_integrals: np.ndarray) -> np.ndarray:
        """Return single plus multiple scatter, with the shape (*nodes.shape, parts or TOF bins).

        `mu_integrals` is a + b on each line, as `SingleScatter.parts` gives it.
        """
        # A third of the path is left after a deflection, on average, and is crossed at less energy.
        chance = self._per_mu_integral * mu_integrals * np.exp(-self._excess * mu_integrals / 3)
        total = latest = single
        for order in range(2, _ORDERS + 1):
            blurred = along(self._along, along(self._across, latest * chance, 1), 2)
            latest = 2 / order * blurred
            total = total + latest
        return total


def _blur(places: np.ndarray, variance: float) -> np.ndarray:
    return means(np.exp(-((places[:, None] - places) ** 2) / (2 * variance)))
