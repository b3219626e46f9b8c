"""The iterations of `auto`: SVRG (Johnson and Zhang 2013) with Nesterov's momentum.

Each iteration starts with a snapshot: one pass over the data at the image z, which gives the
objective, the likelihood's gradient and the line integrals there. A subiteration then updates the
image x by a step from y, the point to which momentum has carried x:

    x' = max(0, y - step P (grad F(z) + (r_i(z) - r_i(y)) / share_i + beta grad R(y)))
    y' = max(0, x' + momentum (x' - x)).

F is the negative log-likelihood, R the prior, r_i = A_i^T (counts / mean) the back-projected ratios
of subset i, and share_i its fraction of the views. The noise from using one subset vanishes as y
and z approach the minimiser, so the steps need not shrink from one iteration to the next. P is a
diagonal preconditioner, and docs/method.md gives the reasons for each of its terms.
"""

import math
from dataclasses import replace

import numpy as np

from sdprecon.model.likelihood import dot
from sdprecon.model.objective import Objective
from sdprecon.model.system import golden_order, subset_views
from sdprecon.solvers.auto.kernels import Curvature, Estimate, Iterates, momentum_update
from sdprecon.solvers.auto.snapshot import Snapshot, take_plain_snapshot, take_snapshot
from sdprecon.solvers.auto.state import (
    AutoState,
    fresh_state,
    many_subsets,
    noise_factors,
    step_schedule,
    subiterations,
    subsets_by_counts,
)
from sdprecon.solvers.base import Solver, Watcher
from sdprecon.solvers.distance import (
    Distance,
    prior_strength,
    reason_to_doubt,
    relative_change,
    relative_changes,
    remaining_distance,
)

_BACK_OFF, _RECOVERY = 0.5, 1.1
_BACKGROUND_SHARE = 1.4
_LEAST = 1e-3  # of the uniform image: steps never shrink below this scale, so no voxel freezes
_ROUNDING = 2e-6  # a move so short is that of float32 alone, at the minimiser
_NEAR = 0.02  # a relative move below which a rise in the objective is not taken for divergence


class Auto(Solver[AutoState]):
    """The solver that this module describes, which sets its own step and momentum.

    Unless `subsets` is given, it chooses their number by the counts. If the objective rose in an
    iteration, it shortens the steps and restarts the momentum. It keeps one value for each bin of
    the data in memory. If a `rough` distance will do, it gives one after two iterations, however
    noisy the subsets are.
    """

    state_type = AutoState

    def __init__(
        self, objective: Objective, subsets: int | None = None, rough: bool = False
    ) -> None:
        super().__init__(objective)
        likelihood = objective.likelihood
        self._subsets, self._rough = subsets, rough
        least = _LEAST * likelihood.uniform_level
        # A background flattens the likelihood as this much uniform activity would.
        self._offset = least + _BACKGROUND_SHARE * likelihood.background_level
        self._slack = least / (2 * objective.beta * objective.prior.weights.sum() or 1)
        # These follow from the state's image, so a checkpoint does without them.
        self._snapshot_integrals = np.empty(len(likelihood.terms.counts), np.float32)
        self._snapshot: Snapshot | None = None

    def start(self, image: np.ndarray) -> AutoState:
        return fresh_state(image)

    def for_other_data(self, state: AutoState) -> AutoState:
        return fresh_state(state.image, state.iteration)

    def subsets_of(self, state: AutoState) -> int:
        return state.subsets

    def remaining(self, state: AutoState) -> Distance:
        noise = 0.0 if self._rough else state.noise
        whole, body = (remaining_distance(state.moves[:, n], state.strength, noise) for n in (0, 1))
        if math.isinf(whole):
            return Distance(whole, body, "there are too few iterations to judge by")
        likelihood = self.objective.likelihood
        background_per_true = likelihood.background_level / likelihood.uniform_level
        short = not many_subsets(state.subsets)
        doubt = reason_to_doubt(
            state.iteration, state.strength, background_per_true, state.restarted, short
        )
        return Distance(whole, body, doubt)

    def open_iteration(self, state: AutoState) -> float:
        return self._snapshot_at(state).value

    def _snapshot_at(self, state: AutoState) -> Snapshot:
        if self._snapshot is None or self._snapshot.image is not state.image:
            self._snapshot = None  # its memory is needed
            arguments = self.objective, state.image, self._snapshot_integrals
            subsets = state.subsets or self._subsets
            if subsets == 1:
                self._snapshot = take_plain_snapshot(*arguments)
            else:
                self._snapshot = take_snapshot(*arguments, not subsets or many_subsets(subsets))
        return self._snapshot

    def _half_slope(self, snapshot: Snapshot, move: np.ndarray) -> float:
        """Half of what the likelihood's gradient at the snapshot predicts for a move."""
        return dot(self.objective.likelihood.sensitivity - snapshot.ratios, move) / 2

    def _safeguarded(self, state: AutoState) -> AutoState:
        """If the last iteration raised the objective, halve the steps and restart the momentum.

        This is the adaptive restart of O'Donoghue and Candes (2015). A long move is also undone.
        """
        if state.previous is state.image:
            return state
        new = self._snapshot_at(state)
        moved = relative_change(state.image, state.previous)
        far = moved > _NEAR
        if far:
            rise = new.value - state.value
        else:  # the values may differ by less than their rounding, but the trapezoid rule is exact
            rise = (
                state.half_rise + self._half_slope(new, state.image - state.previous) + new.penalty
            )
        if rise <= 0:
            return replace(state, step_scale=min(1.0, state.step_scale * _RECOVERY))
        if not many_subsets(state.subsets) and moved > _ROUNDING:
            # Short iterations move little until the momentum is back, which is no sign of the end.
            state = replace(state, moves=state.moves * math.nan)
            if state.subsets > 1 and not self._subsets:  # their noise is the likely cause
                self._snapshot = replace(new, noise=np.zeros_like(new.noise), body_noise=0.0)
                return replace(state, partner=state.image, subsets=1)
        step_scale = state.step_scale * _BACK_OFF
        image = state.previous if far else state.image
        if not far:  # steps that fell faster than 1 / iteration could stop short of the minimiser
            step_scale = min(state.step_scale, max(step_scale, 2 / state.iteration))
        return replace(
            state,
            image=image,
            partner=image,
            momentum_count=0,
            step_scale=step_scale,
            restarted=True,
        )

    def iterate(self, state: AutoState, watch: Watcher | None = None) -> AutoState:
        state = self._safeguarded(state)
        snapshot = self._snapshot_at(state)
        views = self.objective.likelihood.system.layout.views
        tof = self.objective.likelihood.uses_tof
        subsets = (
            state.subsets or self._subsets or subsets_by_counts(snapshot, views, tof, self._rough)
        )
        image, partner = self._run_subiterations(replace(state, subsets=subsets), snapshot, watch)
        moves = relative_changes(image, state.image, state.previous) / state.step_scale
        return replace(
            state,
            image=image,
            iteration=state.iteration + 1,
            partner=partner,
            previous=state.image,
            moves=np.append(state.moves, [moves], axis=0),
            subsets=subsets,
            momentum_count=state.momentum_count + subiterations(subsets),
            value=snapshot.value,
            half_rise=self._half_slope(snapshot, image - state.image) - snapshot.penalty,
            noise=subsets * snapshot.body_noise,
            strength=prior_strength(self.objective, image),
        )

    def _run_subiterations(
        self, state: AutoState, snapshot: Snapshot, watch: Watcher | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The subiterations of one iteration, and the image and partner that they end at."""
        objective, likelihood = self.objective, self.objective.likelihood
        many = many_subsets(state.subsets)
        x, y = (state.image, state.partner) if many else (state.partner, state.image)
        at = Iterates(x.copy(), y.copy(), state.image, y - state.image)
        stiffness = np.zeros_like(state.image)
        curve = Curvature(noise_factors(state, snapshot), self._offset, stiffness, self._slack)
        views = likelihood.system.layout.views
        order = golden_order(state.subsets)
        subsets = subset_views(views, state.subsets)
        schedule = step_schedule(state, snapshot)
        for n, step_and_momentum in enumerate(schedule):
            subset = subsets[order[(state.iteration * len(schedule) + n) % state.subsets]]
            share, ratios = len(subset) / views, snapshot.ratios
            if n == 0 and y is state.image:
                correction = np.zeros_like(ratios)
            else:
                correction = likelihood.ratio_change(at.move, subset, self._snapshot_integrals)
                if snapshot.heavy:
                    ratios = snapshot.heavy.ratio_change(at.move)
                    ratios += snapshot.ratios
            if objective.beta:
                objective.prior.add_gradient(
                    correction, at.ahead, -objective.beta * share, stiffness
                )
            if watch:
                watch(at.ahead, share * (likelihood.sensitivity - ratios) - correction)
            estimate = Estimate(likelihood.sensitivity, ratios, 1 / share, correction)
            self.each_voxel(momentum_update, at, estimate, curve, step_and_momentum)
        return (at.image, at.ahead) if many else (at.ahead, at.image)
