"""Ordered-subsets expectation maximisation (OSEM; Hudson and Larkin 1994). It has no prior."""

import numpy as np

from sdprecon.solvers.base import State, SweepingSolver, Watcher
from sdprecon.solvers.update_kernels import Gradient, em_update


class Osem(SweepingSolver[State]):
    """OSEM, whose update for subset i is f <- f x A_i^T (counts / mean) / A_i^T 1.

    Beta has no effect on it. The update multiplies, so a voxel that starts at zero stays there.
    """

    state_type = State

    def start(self, image: np.ndarray) -> State:
        return State(image, 0)

    def iterate(self, state: State, watch: Watcher | None = None) -> State:
        likelihood, image = self.objective.likelihood, state.image.copy()
        for subset in self.subsets:
            ratios = likelihood.ratio_backprojection(image, subset.views)
            if watch:
                watch(image, subset.sensitivity - ratios)
            terms = Gradient(subset.sensitivity, ratios)
            level = likelihood.uniform_level
            self.each_voxel(em_update, image, terms, likelihood.sensitivity, subset.share, level)
        return State(image, state.iteration + 1)
