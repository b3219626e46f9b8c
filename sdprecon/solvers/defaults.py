"""Settings derived from the data, for users who bring none."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.model.likelihood import Likelihood, dot
from sdprecon.model.objective import Objective
from sdprecon.model.prior import RelativeDifferencePrior
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.order import golden_order
from sdprecon.solvers.osem import Osem
from sdprecon.solvers.sdp import Alpha, SdpParameters

SDP_VARIANTS: dict[str, tuple[Alpha, bool]] = {
    "bsrem": ("one", False),
    "sdp-p1": ("nesterov", True),
    "sdp-p2": ("rational", True),
    "sdp-m1": ("nesterov", False),
    "sdp-m2": ("rational", False),
}

EPSILON_PER_LEVEL = 1e-2  # of the uniform image that explains the counts
T_PER_LEVEL = 1e-4
_PILOT_SUBSETS = 12
_PILOT_FWHM_MM = 6.0
_PILOT_COUNTS_PER_SUBSET = 5_000  # with fewer, OSEM leaves holes
_BETA_SCALE = 0.45  # between the paper's two 2D choices


def default_subsets(views: int) -> int:
    """About 24, of at least 4 views; a divisor of the views if one is near."""
    wanted = max(1, min(24, views // 4))
    nearest = min((m for m in range(1, 37) if views % m == 0), key=lambda m: abs(m - wanted))
    return nearest if abs(nearest - wanted) <= wanted / 4 else wanted


@dataclass(frozen=True, eq=False)
class Pilot:
    """A few subiterations of OSEM, smoothed: a start, and the scale of the image."""

    image: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        """A mean that is weighted by activity, and so taken over the object."""
        return dot(self.image, values) / float(self.image.sum(dtype=np.float64))


def run_pilot(objective: Objective, subsets: int) -> Pilot:
    likelihood = objective.likelihood
    counts = likelihood.uniform_level * likelihood.sensitivity.sum(dtype=np.float64)
    flat = likelihood.support * np.float32(likelihood.uniform_level)
    solver = Osem(objective, max(1, min(subsets, int(counts / _PILOT_COUNTS_PER_SUBSET))))
    order = golden_order(len(solver.subsets))[:_PILOT_SUBSETS]
    image = solver.sweep(flat, [solver.subsets[i] for i in order])
    grid = likelihood.system.grid
    smooth = Gaussian(grid, max(_PILOT_FWHM_MM, 1.5 * grid.voxel_mm[0]), solver.threads)(image)
    # No voxel starts at zero, where multiplicative updates would leave it.
    return Pilot(np.maximum(smooth, 1e-3 * flat) * likelihood.support)


def _prior_weight(prior: RelativeDifferencePrior, pilot: Pilot) -> float:
    kappa = prior.settings.kappa
    return float(prior.weights.sum()) * (1 if kappa is None else pilot.mean(kappa * kappa))


def default_beta(objective: Objective, pilot: Pilot) -> float:
    """Beta has the unit of the sensitivity, and of 1 / activity.

    In proportion to the first it would fix the resolution, and to the second the prior's belief;
    their geometric mean smooths more at low counts without flattening the image.
    """
    scale = math.sqrt(pilot.mean(objective.likelihood.sensitivity) / pilot.mean(pilot.image))
    return float(f"{_BETA_SCALE * scale / max(_prior_weight(objective.prior, pilot), 1e-30):.2g}")


def data_kappa(likelihood: Likelihood, pilot: Pilot) -> np.ndarray:
    """The root of the likelihood's Hessian's row sums, which evens the resolution out.

    It is scaled to 1 over the object, so that beta keeps its meaning.
    """
    lines, system = likelihood.without_tof(), likelihood.system
    rows = np.zeros(system.grid.shape, np.float32)
    for views in system.blocks:
        mean, factors = lines.mean(pilot.image, views), lines.measurement.factors[views]
        lengths = system.forward(likelihood.support.astype(np.float32), views)
        rows += system.back(factors * lengths * (factors / (mean + 0.01 * mean.mean())), views)
    rows = np.maximum(rows, 0) * likelihood.support
    return np.sqrt(rows / np.float32(pilot.mean(rows)))


def default_parameters(
    name: str, objective: Objective, subsets: int, pilot: Pilot
) -> SdpParameters:
    """The paper's tables, interpolated by the prior's strength against the likelihood's."""
    strength = objective.beta * _prior_weight(objective.prior, pilot)
    strength /= pilot.mean(objective.likelihood.sensitivity)
    alpha, weighted = SDP_VARIANTS[name]
    decay = min(max(strength, 0.03), 0.3) * min(subsets / 24, 1.5)
    plain = SdpParameters(
        alpha,
        weighted,
        lambda0=1 / max(1, 3 * strength),
        a=decay if name == "bsrem" else 2.5 * math.sqrt(decay),
        t=T_PER_LEVEL * objective.likelihood.uniform_level,
    )
    if alpha == "rational":
        plain = replace(plain, rho=3.0, delta1=3.0, delta2=3.0)
    if weighted:
        return (
            replace(plain, nu1=0.8, nu2=1.8)
            if alpha == "rational"
            else replace(plain, nu1=1.4, nu2=2.4)
        )
    return plain
