"""Preconditioned stochastic variance-reduced gradient descent (SVRG), as a baseline.

The method is that of Johnson and Zhang (2013). It has the constants that won the PETRIC 2024
challenge (arXiv:2506.04976).
"""

import bisect
import functools
from dataclasses import dataclass

import numpy as np

from sdprecon.model.objective import Objective
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.base import State, SweepingSolver, Watcher
from sdprecon.solvers.update_kernels import Corrected, svrg_update

_STEPS, _LAST_UPDATES = (3.0, 2.0, 1.5, 1.0, 0.5), (10, 100, 200, 300)
_SMOOTHING_FWHM_MM = 5.0
_HESSIAN_FACTOR = 1.5
_PRECONDITIONED_EPOCHS = 4
_OFFSET = 1e-6  # of the smoothed maximum: a zero in the preconditioner would freeze its voxel


def svrg_subsets(views: int) -> int:
    """Return the number of subsets for SVRG: the divisor of `views` that is nearest to 25."""
    return min((m for m in range(1, views + 1) if views % m == 0), key=lambda m: abs(m - 25))


@dataclass(frozen=True, eq=False)
class SvrgState(State):
    """What `Svrg` remembers between iterations. The subsets' gradients follow from `anchor`."""

    preconditioner: np.ndarray
    anchor: np.ndarray  # the image at the last snapshot


class Svrg(SweepingSolver[SvrgState]):
    """SVRG, which visits the subsets in a random order that `seed` fixes.

    Every second iteration (epoch) begins with a snapshot, which stores each subset's gradient at
    the current image z. With subset i, the update is

        f <- max(0, f - step P (grad Phi(z) + (grad Phi_i(f) - grad Phi_i(z)) / share_i)),

    so the first one after a snapshot follows the full gradient. The step falls from 3 to 0.5 on a
    fixed schedule. The preconditioner P is recomputed in the first four iterations, and then kept.
    """

    state_type = SvrgState

    def __init__(self, objective: Objective, subsets: int, seed: int) -> None:
        super().__init__(objective, subsets)
        self._seed = seed
        self._smooth = Gaussian(objective.likelihood.system.grid, _SMOOTHING_FWHM_MM, self.threads)
        self._gradients: list[np.ndarray] = []  # of the subsets, at the anchor

    def start(self, image: np.ndarray) -> SvrgState:
        return SvrgState(image, 0, np.zeros_like(image), image)

    def prepare(self, state: SvrgState) -> None:
        if state.iteration % 2:
            self._take_snapshot(state.anchor)

    def _take_snapshot(self, anchor: np.ndarray) -> None:
        self._gradients.clear()
        self._gradients += [self.objective.subset_gradient(anchor, s) for s in self.subsets]
        self._full = functools.reduce(np.add, self._gradients)

    def _preconditioner(self, image: np.ndarray) -> np.ndarray:
        z = self._smooth(image)
        z = z + np.float32(_OFFSET) * z.max()
        curvature = self.objective.beta * self.objective.prior.hessian_diagonal(z)
        below = self.objective.likelihood.sensitivity + _HESSIAN_FACTOR * curvature * z
        return np.divide(z, below, out=np.zeros_like(z), where=self.support)

    def iterate(self, state: SvrgState, watch: Watcher | None = None) -> SvrgState:
        epoch, count = state.iteration, len(self.subsets)
        image = state.image.copy()
        anchors, scaling = self._gradients, state.preconditioner
        if epoch < _PRECONDITIONED_EPOCHS:
            scaling = self._preconditioner(image)
        snapshot = epoch % 2 == 0
        if snapshot:
            self._take_snapshot(state.image)
        order = np.random.default_rng([self._seed, epoch]).permutation(count)
        for n, i in enumerate(order):
            gradient = anchors[i]
            if n or not snapshot:
                gradient = self.objective.subset_gradient(image, self.subsets[i])
            if watch:
                watch(image, gradient)
            step = _STEPS[bisect.bisect_left(_LAST_UPDATES, epoch * count + n)]
            corrected = Corrected(self._full, 1 / self.subsets[i].share, gradient, anchors[i])
            self.each_voxel(svrg_update, image, corrected, scaling, step)
        return SvrgState(image, epoch + 1, scaling, state.image if snapshot else state.anchor)
