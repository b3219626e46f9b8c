"""Variance-reduced subset gradients with Nesterov's momentum, and nothing to tune.

Every second iteration starts with a snapshot: each subset's back projection r_i at the anchor z.
A subiteration then steps from the extrapolated point y,

    x' = max(0, y - step P (grad F(z) + (r_i(z) - r_i(y)) / share_i + beta grad R(y)))
    y' = max(0, x' + m (x' - x)),

whose noise vanishes as y and z approach the minimiser, so the step need not decay.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.model.likelihood import dot
from sdprecon.model.objective import Objective
from sdprecon.solvers.base import Solver, State, Watcher
from sdprecon.solvers.distance import relative_change, remaining_distance
from sdprecon.solvers.order import golden_order
from sdprecon.solvers.preconditioner import Preconditioner
from sdprecon.solvers.update_kernels import momentum_update

_FIRST_AGE = 18  # the momentum is age / (age + _LAG), and the age counts subiterations
_LAG = 7.0
_MOST_MOMENTUM = 0.97
_BACK_OFF, _RECOVERY = 0.5, 1.1
_REACH = 1.0


@dataclass(frozen=True, eq=False)
class AutoState(State):
    ahead: np.ndarray  # y
    anchor: np.ndarray  # z
    age: int
    step: float
    changes: np.ndarray  # how far each iteration moved the image, since the last retreat


@dataclass(frozen=True, eq=False)
class _Snapshot:
    anchor: np.ndarray
    likelihood_gradient: np.ndarray
    gradient: np.ndarray


class Auto(Solver[AutoState]):
    state_type = AutoState

    def __init__(self, objective: Objective, subsets: int) -> None:
        super().__init__(objective, subsets)
        self._order = golden_order(subsets)
        self._preconditioner = Preconditioner(objective)
        # These follow from the anchor, so a checkpoint does without them.
        self._ratios: list[np.ndarray] = []
        self._snapshot: _Snapshot | None = None

    def start(self, image: np.ndarray) -> AutoState:
        return AutoState(image, 0, image, image, _FIRST_AGE, 1.0, np.zeros(0))

    def prepare(self, state: AutoState) -> None:
        if state.iteration:
            self._snapshot_at(state.anchor)

    def remaining(self, state: AutoState) -> float:
        return remaining_distance(state.changes)

    def _snapshot_at(self, anchor: np.ndarray) -> _Snapshot:
        if self._snapshot is None or self._snapshot.anchor is not anchor:
            likelihood = self.objective.likelihood
            partial = likelihood.sensitivity.copy()
            self._ratios.clear()
            for subset in self.subsets:
                self._ratios.append(likelihood.ratio_backprojection(anchor, subset.views))
                partial -= self._ratios[-1]
            gradient = partial.copy()
            self.objective.add_prior_gradient(gradient, anchor)
            self._snapshot = _Snapshot(anchor, partial, gradient)
        return self._snapshot

    def _anchored(self, state: AutoState) -> AutoState:
        """Move the anchor to y; or, if the objective rose on the way, retreat with less vigour."""
        old, new = self._snapshot_at(state.anchor), self._snapshot_at(state.ahead)
        # The trapezoid rule needs no logarithms, and stays accurate where the values would cancel.
        if dot(old.gradient + new.gradient, new.anchor - old.anchor) <= 0:
            return replace(state, anchor=new.anchor, step=min(1.0, state.step * _RECOVERY))
        back = old.anchor
        return AutoState(back, state.iteration, back, back, 0, state.step * _BACK_OFF, np.zeros(0))

    def iterate(self, state: AutoState, watch: Watcher | None = None) -> AutoState:
        if state.iteration % 2 == 0:
            state = self._anchored(state)
        objective, snapshot = self.objective, self._snapshot_at(state.anchor)
        image, ahead, scaling = (
            state.image.copy(),
            state.ahead.copy(),
            self._preconditioner(state.image),
        )
        for n, i in enumerate(self._order):
            subset, age = self.subsets[i], state.age + n
            if n == 0 and state.iteration % 2 == 0:
                pull = self._ratios[i].copy()
            else:
                pull = objective.likelihood.ratio_backprojection(ahead, subset.views)
            objective.add_prior_gradient(pull, ahead, -subset.share)
            if watch:
                watch(ahead, subset.sensitivity - pull)
            self.each_voxel(
                momentum_update,
                (image, ahead, pull, self._ratios[i], snapshot.likelihood_gradient, scaling),
                1 / subset.share,
                state.step,
                min(_MOST_MOMENTUM, age / (age + _LAG)),
                self._preconditioner.offset,
                _REACH,
            )
        changes = np.append(state.changes, relative_change(image, state.image))
        return replace(
            state, image=image, iteration=state.iteration + 1, ahead=ahead,
            age=state.age + len(self.subsets), changes=changes,
        )  # fmt: skip
