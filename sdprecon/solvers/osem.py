"""Ordered-subsets expectation maximisation. It ignores the prior."""

import numpy as np

from sdprecon.solvers.base import Solver, State, Watcher
from sdprecon.solvers.update_kernels import em_update


class Osem(Solver[State]):
    state_type = State

    def start(self, image: np.ndarray) -> State:
        return State(image, 0)

    def iterate(self, state: State, watch: Watcher | None = None) -> State:
        likelihood, image = self.objective.likelihood, state.image.copy()
        for subset in self.subsets:
            ratios = likelihood.ratio_backprojection(image, subset.views)
            if watch:
                watch(image, subset.sensitivity - ratios)
            arrays = (image, ratios, subset.sensitivity, likelihood.sensitivity)
            self.each_voxel(em_update, arrays, subset.share, likelihood.uniform_level)
        return State(image, state.iteration + 1)
