"""Default settings derived from the data: the subsets, a start, beta, kappa and step lengths."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.model.likelihood import Likelihood, dot
from sdprecon.model.objective import Objective
from sdprecon.model.prior import RelativeDifferencePrior
from sdprecon.model.system import golden_order, subset_views
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.distance import body_ceiling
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
PILOT_SUBSETS = 12
_PILOT_FWHM_MM = 6.0
_PILOT_COUNTS_PER_SUBSET = 5_000  # with fewer, OSEM leaves holes
_BETA_SCALE = 0.45  # between the paper's two 2D choices
_KAPPA_SQUARED = 0.7, 8.0  # the least and the most; noise goes nearly as 1 / kappa^2
_MIDDLE_PER_MEAN = 1.25  # in 3D the mean takes in the end slices, where the Hessian is lower


def default_subsets(views: int) -> int:
    """Return the default number of subsets for this many views.

    The aim is 24, or fewer so that each has at least 4 views. A divisor of the number of views is
    taken instead if one lies within a quarter of that aim.
    """
    wanted = max(1, min(24, views // 4))
    nearest = min((m for m in range(1, 37) if views % m == 0), key=lambda m: abs(m - wanted))
    return nearest if abs(nearest - wanted) <= wanted / 4 else wanted


@dataclass(frozen=True, eq=False)
class Pilot:
    """A rough first image, made by a few subiterations of OSEM and smoothed.

    It serves as a start, and tells the other defaults the scale and extent of the object.
    """

    image: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        """Return the mean of an image of `values` over the object, weighted by the activity."""
        return dot(self.image, values) / float(self.image.sum(dtype=np.float64))


def pilots_share(subsets: list[np.ndarray]) -> list[np.ndarray]:
    """Return those of the subsets' views that the pilot visits, in its order."""
    return [subsets[i] for i in golden_order(len(subsets))[:PILOT_SUBSETS]]


def run_pilot(objective: Objective, subsets: int) -> Pilot:
    """Make the pilot image by up to 12 subiterations of OSEM from a flat image, and smooth it.

    Fewer than `subsets` subsets are used if the counts are low. The smoothing has a FWHM of 6 mm or
    1.5 voxels, whichever is more. The result is positive in the support, and zero outside.
    """
    likelihood = objective.likelihood
    counts = likelihood.uniform_level * likelihood.sensitivity.sum(dtype=np.float64)
    flat = likelihood.support * np.float32(likelihood.uniform_level)
    subsets = max(1, min(subsets, int(counts / _PILOT_COUNTS_PER_SUBSET)))
    groups = pilots_share(subset_views(likelihood.system.layout.views, subsets))
    solver = Osem(objective, groups)
    image = solver.iterate(solver.start(flat)).image
    grid = likelihood.system.grid
    smooth = Gaussian(grid, max(_PILOT_FWHM_MM, 1.5 * grid.voxel_mm[0]), solver.threads)(image)
    # No voxel starts at zero, where multiplicative updates would leave it.
    return Pilot(np.maximum(smooth, 1e-3 * flat) * likelihood.support)


def prior_weight(prior: RelativeDifferencePrior, pilot: Pilot) -> float:
    """Return sum(w kappa^2) over a voxel's neighbours, averaged over the object."""
    kappa = prior.settings.kappa
    return float(prior.weights.sum()) * (1 if kappa is None else pilot.mean(kappa * kappa))


def default_beta(objective: Objective, pilot: Pilot) -> float:
    """Return a strength of the prior that gives a sensible first picture, to two digits.

        beta = 0.45 sqrt(sensitivity / activity) / sum(w kappa^2)

    The sensitivity, the activity and kappa^2 are each averaged over the object, and w are the
    weights of a voxel's neighbours. Beta has the unit of the sensitivity, which is also that of 1 /
    activity. In proportion to the first it would fix the resolution, and to the second the prior's
    belief about the image. Their geometric mean smooths more at low counts without flattening the
    image.
    """
    scale = math.sqrt(pilot.mean(objective.likelihood.sensitivity) / pilot.mean(pilot.image))
    return float(f"{_BETA_SCALE * scale / max(prior_weight(objective.prior, pilot), 1e-30):.2g}")


def data_kappa(likelihood: Likelihood, pilot: Pilot) -> np.ndarray:
    """Return an (x, y, z) image of prior weights kappa that evens out the resolution.

        kappa^2 = h / (h in the middle of the body), kept within 0.7 to 8

    The idea is that of Fessler and Rogers (1996).

    h is the likelihood's `hessian_rows` at the pilot. It rises towards the skin, and is hundreds of
    times larger in air. So its value in the middle comes from a geometric mean with the weights
    activity x sensitivity / h, in which a hot spot counts as ordinary tissue. Beta then keeps its
    meaning there. The lower limit is for the end slices, which have too few counts for the middle's
    resolution. Kappa is zero outside the support.
    """
    rows = likelihood.binned.hessian_rows(pilot.image)
    seen = rows > 0
    activity = np.minimum(pilot.image, body_ceiling(pilot.image))
    weights = (activity * likelihood.sensitivity)[seen].astype(np.float64) / rows[seen]
    middle = math.exp(np.average(np.log(rows[seen]), weights=weights))
    if rows.shape[2] > 1:
        middle *= _MIDDLE_PER_MEAN
    return np.sqrt(np.clip(rows / np.float32(middle), *_KAPPA_SQUARED)) * likelihood.support


def first_kappa(likelihood: Likelihood, pilot: Pilot) -> np.ndarray:
    """Return kappa as release 0.1.0 computed it, which is only for continuing its runs."""
    rows = likelihood.binned.hessian_rows(pilot.image)
    return np.sqrt(rows / np.float32(pilot.mean(rows)))


def default_parameters(
    name: str, objective: Objective, subsets: int, pilot: Pilot
) -> SdpParameters:
    """Return default parameters for `name`, which is BSREM or an SDP variant in SDP_VARIANTS.

    They interpolate the tables of Guo et al. (2022) by the strength of the prior against the
    likelihood, which is beta x sum(w kappa^2) / sensitivity over the object.
    """
    strength = objective.beta * prior_weight(objective.prior, pilot)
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
        nu1, nu2 = (0.8, 1.8) if alpha == "rational" else (1.4, 2.4)
        return replace(plain, nu1=nu1, nu2=nu2)
    return plain
