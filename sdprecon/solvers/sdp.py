"""BSREM with subiteration-dependent preconditioners (SDP), from Guo et al. 2022.

BSREM is block sequential regularised expectation maximisation, in the form of Ahn and Fessler
(2003). In iteration k, subset i makes the update

    f <- P_t(f - lambda_k alpha_ki nu_ki S(f) grad Phi_i(f))

Phi_i is the subset's objective, and lambda_k is a step length that decays. With M subsets and an
upper bound U, S(f) = min(f, U - f) M / A^T 1. P_t moves a value at or below 0 to t, and one at or
above U to U - t. The number alpha imitates momentum, and the image nu lengthens the steps where f
is smooth. Plain BSREM is the case alpha = nu = 1.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdprecon.model.objective import Objective
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.base import State, SweepingSolver, Watcher
from sdprecon.solvers.distance import body_ceiling
from sdprecon.solvers.smoothness import smoothness_weights
from sdprecon.solvers.update_kernels import Gradient, bsrem_update

Alpha = Literal["one", "nesterov", "rational"]

_DARK = 0.2  # of the median of a voxel's neighbours
_IN_BODY = 0.05  # of the body's ceiling: the least for that median
_SMOOTHING_VOXELS = 3.0


@dataclass(frozen=True)
class SdpParameters:
    """The parameters of BSREM and its SDP variants, named by the symbols of Guo et al.

    J is the number of the subiteration, counted from 1 through the whole run, while the iteration k
    counts from 0. `t` and `upper` have the image's unit.
    """

    alpha: Alpha  # BSREM; P1 and M1; P2 and M2
    weighted: bool  # nu varies in P1 and P2, and is 1 in the others
    lambda0: float  # the step of iteration k is lambda0 / (a k + 1)
    a: float
    t: float  # where P_t puts a value that reached 0
    upper: float = math.inf  # U
    rho: float = 1.0  # the rational alpha is (rho (J - 1) + delta2) / (J - 1 + delta1)
    delta1: float = 1.0
    delta2: float = 1.0
    nu1: float = 1.0  # nu is clipped to nu1..nu2
    nu2: float = 1.0
    j0: int = 3  # nu is 1 up to J = j0, follows the image up to j1, and then stays
    j1: int = 1000


@dataclass(frozen=True, eq=False)
class SdpState(State):
    """What `Sdp` remembers between iterations, including the latest image of weights `nu`.

    `nesterov_t` is the term t_J of Nesterov's sequence, which is unrelated to the t of P_t.
    """

    nesterov_t: float
    nu: np.ndarray


class Sdp(SweepingSolver[SdpState]):
    """BSREM or one of its SDP variants, as `parameters` choose. Subsets are visited in order."""

    state_type = SdpState

    def __init__(self, objective: Objective, subsets: int, parameters: SdpParameters) -> None:
        super().__init__(objective, subsets)
        self.parameters = parameters
        sensitivity = objective.likelihood.sensitivity
        self._inverse_p = np.divide(
            subsets, sensitivity, out=np.zeros_like(sensitivity), where=self.support
        )

    def start(self, image: np.ndarray) -> SdpState:
        """Return the first state, with any voxel at or beyond a bound moved inside by P_t.

        S(f) is zero at the bounds, so no step would move such a voxel.
        """
        p = self.parameters
        inside = np.where(image <= 0, p.t, np.where(image >= p.upper, p.upper - p.t, image))
        return SdpState((inside * self.support).astype(np.float32), 0, 1.0, np.ones_like(image))

    def iterate(self, state: SdpState, watch: Watcher | None = None) -> SdpState:
        p, k = self.parameters, state.iteration
        image, t, nu = state.image.copy(), state.nesterov_t, state.nu
        for j, subset in enumerate(self.subsets, start=k * len(self.subsets) + 1):
            next_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
            alpha = {
                "one": 1.0,
                "nesterov": 1 + (t - 1) / next_t,
                "rational": (p.rho * (j - 1) + p.delta2) / (j - 1 + p.delta1),
            }[p.alpha]
            t = next_t
            if p.weighted and p.j0 < j <= p.j1:
                nu = smoothness_weights(image, p.nu1, p.nu2, self.threads)
            em_numerator = self.objective.subset_em_numerator(image, subset)
            if watch:
                watch(image, subset.sensitivity - em_numerator)
            step = alpha * p.lambda0 / (p.a * k + 1)
            gradient = Gradient(subset.sensitivity, em_numerator)
            self.each_voxel(bsrem_update, image, gradient, self._inverse_p, nu, step, p.t, p.upper)
        return SdpState(image, k + 1, t, nu)


def stuck_voxels(objective: Objective, image: np.ndarray) -> int:
    """Count the dark voxels in the body at which the objective's gradient is negative.

    A step of BSREM or SDP is in proportion to the voxel's value. A voxel that a long step has sent
    to t therefore needs hundreds of subiterations to recover, and shows as a dark speck until then.

    A true cold spot is dark too, so the test is whether a voxel would still rise from a fifth of
    its neighbours' level. That costs a data pass, unless no voxel is dark.
    """
    likelihood, grid = objective.likelihood, objective.likelihood.system.grid
    level = Gaussian(grid, _SMOOTHING_VOXELS * grid.voxel_mm[0], likelihood.system.threads)(image)
    least = _IN_BODY * body_ceiling(level)
    places = np.argwhere((image < 2 * _DARK * level) & (level > least / 2) & likelihood.support)
    moves = itertools.product(*((-1, 0, 1) if size > 1 else (0,) for size in image.shape))
    last = np.array(image.shape) - 1
    around = np.median([image[tuple(np.clip(places + m, 0, last).T)] for m in moves], axis=0)
    dark = (image[tuple(places.T)] < _DARK * around) & (around > least)
    if not dark.any():
        return 0
    lifted, where = image.copy(), tuple(places[dark].T)
    lifted[where] = _DARK * around[dark]
    return int(np.count_nonzero(objective.gradient(lifted)[where] < 0))


def longest_step(p: SdpParameters, subsets: int) -> tuple[float, str]:
    """Return the longest step of the first iteration, leaving out nu, and how to shorten it."""
    if p.alpha != "rational":
        return p.lambda0 * (2 if p.alpha == "nesterov" else 1), "lower lambda0"
    first = p.delta2 / p.delta1
    last = (p.rho * (subsets - 1) + p.delta2) / (subsets - 1 + p.delta1)
    if first > max(last, 1):
        return p.lambda0 * first, "raise delta1 towards delta2"
    return p.lambda0 * max(first, last), "lower rho or lambda0"
