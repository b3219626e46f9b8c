"""The `auto` solver: variance-reduced subset gradients with Nesterov's momentum, and no tuning.

Every second iteration starts with a snapshot. It stores each subset's back-projected ratios, r_i =
A_i^T (counts / mean), at an image z called the anchor. A subiteration then updates the image x by a
step from y, the point to which momentum has carried x:

    x' = max(0, y - step P (grad F(z) + (r_i(z) - r_i(y)) / share_i + beta grad R(y)))
    y' = max(0, x' + momentum (x' - x)).

F is the negative log-likelihood, R the prior, and share_i the subset's fraction of the views. The
noise from using one subset vanishes as y and z approach the minimiser, so the step need not decay.
P is a diagonal preconditioner, and docs/method.md gives the reasons for each of its terms.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdprecon.model.likelihood import dot
from sdprecon.model.objective import Objective
from sdprecon.solvers.base import Solver, State, Watcher
from sdprecon.solvers.distance import (
    Distance,
    prior_strength,
    reason_to_doubt,
    relative_change,
    relative_changes,
    remaining_distance,
)
from sdprecon.solvers.order import golden_order
from sdprecon.solvers.update_kernels import (
    Corrected,
    Curvature,
    Pace,
    gather_snapshot,
    momentum_update,
)

_STEP, _BACK_OFF, _RECOVERY = 1.15, 0.5, 1.1
_FIRST_AGE, _LAG, _MOST_MOMENTUM = 18, 7, 0.98  # momentum = age / (age + lag), in subiterations
_PRIOR_FACTOR = 1.3
_BACKGROUND_SHARE = 0.7
_LEAST = 1e-3  # of the uniform image: steps never shrink below this scale, so no voxel freezes
_NEAR = 0.02  # a relative move below which a rise in the objective is a ripple, not divergence


@dataclass(frozen=True, eq=False)
class AutoState(State):
    """What `Auto` remembers between iterations; `image` is the x of the module's formula.

    `age` sets the momentum. It grows by one in each subiteration, and returns to 0 when the
    objective has risen. The last three fields serve only to estimate the remaining distance.
    `moves` has shape (iterations, 2, 2): the whole image's and the body's relative moves, over one
    iteration and over two, scaled to the full step.
    """

    ahead: np.ndarray  # y
    anchor: np.ndarray  # z
    age: int
    step: float
    largest_move: float  # of any voxel, in the last iteration
    previous: np.ndarray  # x, an iteration ago
    moves: np.ndarray
    strength: float  # of the prior, at x


def upgraded_state(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the fields of a state that release 0.1.0 stored into those of today's.

    Those of other solvers stay as they are. The moves that `auto` did not record are unknown, so
    its estimate returns after three or four iterations. Its iterates do not depend on them.
    """
    if "changes" not in fields:
        return fields
    kept = {name: value for name, value in fields.items() if name != "changes"}
    moves = np.full((len(fields["changes"]), 2, 2), math.nan)
    return kept | {"previous": fields["image"], "moves": moves, "strength": math.nan}


@dataclass(frozen=True, eq=False)
class _Snapshot:
    anchor: np.ndarray
    gradient: np.ndarray  # of the likelihood
    penalty: float
    load: np.ndarray  # the sensitivity, raised where subsets disagree; 0 off the support


class Auto(Solver[AutoState]):
    """The solver that this module describes, which sets its own step and momentum.

    If the objective rose between two snapshots, it shortens the step and restarts the momentum. Two
    iterations cost three data passes, and it keeps one image for each subset in memory.
    """

    state_type = AutoState

    def __init__(self, objective: Objective, subsets: int) -> None:
        super().__init__(objective, subsets)
        likelihood = objective.likelihood
        least = _LEAST * likelihood.uniform_level
        # A background flattens the likelihood as this much uniform activity would.
        background = likelihood.measurement.background.sum(dtype=np.float64)
        level = background / likelihood.sensitivity.sum(dtype=np.float64)
        self._offset = least + _BACKGROUND_SHARE * level
        self._background_per_true = level / likelihood.uniform_level
        self._slack = least / (2 * objective.beta * objective.prior.weights.sum() or 1)
        self._stiffness = np.zeros_like(likelihood.sensitivity)
        # These follow from the anchor, so a checkpoint does without them.
        self._ratios: list[np.ndarray] = []
        self._snapshot: _Snapshot | None = None

    def start(self, image: np.ndarray) -> AutoState:
        history = image, np.zeros((0, 2, 2)), math.nan
        return AutoState(image, 0, image, image, _FIRST_AGE, _STEP, math.inf, *history)

    def prepare(self, state: AutoState) -> None:
        if state.iteration:
            self._snapshot_at(state.anchor)

    def remaining(self, state: AutoState) -> Distance:
        whole, body = (remaining_distance(state.moves[:, n], state.strength) for n in range(2))
        if math.isinf(whole):
            return Distance(whole, body, "there are too few iterations to judge by")
        restarted = state.age != _FIRST_AGE + state.iteration * len(self.subsets)
        doubt = reason_to_doubt(
            state.iteration, state.strength, self._background_per_true, restarted
        )
        return Distance(whole, body, doubt)

    def _snapshot_at(self, anchor: np.ndarray) -> _Snapshot:
        if self._snapshot is not None and self._snapshot.anchor is anchor:
            return self._snapshot
        likelihood = self.objective.likelihood
        summed, largest = np.zeros_like(anchor), likelihood.sensitivity.copy()
        self._ratios.clear()
        for subset in self.subsets:
            self._ratios.append(likelihood.ratio_backprojection(anchor, subset.views))
            self.each_voxel(gather_snapshot, summed, largest, self._ratios[-1], 1 / subset.share)
        usual = np.maximum(likelihood.sensitivity, summed)
        load = largest * np.divide(largest, usual, out=np.zeros_like(usual), where=self.support)
        penalty = self.objective.penalty(anchor)
        self._snapshot = _Snapshot(anchor, likelihood.sensitivity - summed, penalty, load)
        return self._snapshot

    def _anchored(self, state: AutoState) -> AutoState:
        """Move the anchor to y. If the objective rose on the way, go on with less vigour."""
        old = self._snapshot_at(state.anchor if state.iteration else state.ahead)
        new = self._snapshot_at(state.ahead)
        far = relative_change(new.anchor, old.anchor) > _NEAR
        # The trapezoid rule is free and exact for short moves; after long ones, check its alarms.
        gradients = old.gradient + new.gradient
        rise = dot(gradients, new.anchor - old.anchor) / 2 + new.penalty - old.penalty
        if rise > 0 and far:
            rise = self.objective.value(new.anchor) - self.objective.value(old.anchor)
        if rise <= 0:
            return replace(state, anchor=new.anchor, step=min(_STEP, state.step * _RECOVERY))
        step, image = state.step * _BACK_OFF, old.anchor if far else new.anchor
        if not far:  # steps that fell faster than 1 / iteration could stop short of the minimiser
            step = min(state.step, max(step, 2 * _STEP / state.iteration))
        return replace(state, image=image, ahead=image, anchor=image, age=0, step=step)

    def iterate(self, state: AutoState, watch: Watcher | None = None) -> AutoState:
        fresh = state.iteration % 2 == 0
        state = self._anchored(state) if fresh else state
        objective, snapshot = self.objective, self._snapshot_at(state.anchor)
        image, ahead = state.image.copy(), state.ahead.copy()
        # A voxel that hangs on one event is kicked once an iteration, and would resonate.
        speed_limit = state.largest_move / len(self.subsets)
        curve = Curvature(snapshot.load, self._offset, self._stiffness, self._slack, _PRIOR_FACTOR)
        for n, i in enumerate(golden_order(len(self.subsets))):
            subset, age = self.subsets[i], state.age + n
            if fresh and n == 0:
                pull = self._ratios[i].copy()
            else:
                pull = objective.likelihood.ratio_backprojection(ahead, subset.views)
            if objective.beta:
                scale = -objective.beta * subset.share
                objective.prior.add_gradient(pull, ahead, scale, self._stiffness)
            if watch:
                watch(ahead, subset.sensitivity - pull)
            gradient = Corrected(snapshot.gradient, 1 / subset.share, self._ratios[i], pull)
            pace = Pace(state.step, min(_MOST_MOMENTUM, age / (age + _LAG)), speed_limit)
            self.each_voxel(momentum_update, image, ahead, gradient, curve, pace)
        moves = relative_changes(image, state.image, state.previous) * _STEP / state.step
        return replace(
            state,
            image=image,
            iteration=state.iteration + 1,
            ahead=ahead,
            largest_move=float(np.abs(image - state.image).max()),
            age=state.age + len(self.subsets),
            previous=state.image,
            moves=np.append(state.moves, [moves], axis=0),
            strength=prior_strength(objective, image),
        )
