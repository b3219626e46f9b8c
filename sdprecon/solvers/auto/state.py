"""The state of `auto`, and the number of subsets, steps and momentum that follow from it.

These depend on the snapshot's `noise`. A subset's noise is that times the number of subsets. The
constants were fitted on the training half of scripts/benchmarks/solver_grid.py and on the D710.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdprecon.solvers.auto.kernels import StepAndMomentum
from sdprecon.solvers.auto.snapshot import Snapshot
from sdprecon.solvers.base import State

_FIRST_MOMENTUM_COUNT = 14
# Since release 0.2.0.
_RENAMED_FIELDS = {"age": "momentum_count", "caution": "step_scale", "ahead": "partner"}

_MANY_SUBSETS, _USUAL_SUBSETS, _MOST_SUBSETS = 4, 36, 48
_TOF_SUBSETS = 24  # with TOF, a voxel in the air depends on fewer counts
_LEAST_VIEWS = 4  # in a subset
_BODY_NOISE = 0.035  # the most that a subset should have, on average
_PEAK_NOISE = 0.25  # the most in any voxel, if there are to be more subsets than usual
_HALVING_NOISE = 0.06  # a subset's noise that halves a voxel's steps
_UPDATES = 24  # the usual number of subiterations in an iteration
_MOST_VISITS = 4  # of one subset in an iteration
_VISITED = 0.8  # the share of the usual subsets that an iteration visits
_FEW_UPDATES = {1: 4, 2: 6, 3: 6}  # in an iteration, by the number of subsets
_FEW_HALVING_NOISE = 0.2
_LEAST_BY_COUNTS = 6  # where the counts allow fewer subsets, two do better
_LEAST_FOR_ROUGH, _ROUGH_SUBSETS = 2.5, 12
_TWO_SUBSETS_NOISE = 0.2  # of the whole scan; with more, one does better still
_UNIT_GAIN_COUNT = 45  # the momentum count at which the noise is taken as it is
_FULL_GAIN_COUNT = 130  # beyond this count, its amplification stops growing

_STEP = 1.2
_FALL = 0.5  # in an iteration, the step falls from 1 + this to 1 - this times _STEP
_PRIOR_STEP = 0.9  # where the prior outweighs the counts; with momentum, more would be unstable
_LAG, _NOISY_LAG, _MOST_MOMENTUM = 7, 4, 0.98


@dataclass(frozen=True, eq=False)
class AutoState(State):
    """The state of `Auto` between iterations.

    `image` is the x of its formula, and `partner` is y. Without `many_subsets` they change places,
    so that the snapshot at `image` serves the first subiteration too.

    `subsets` is 0 until the first iteration has chosen it. `momentum_count` is the k of Nesterov's
    momentum k / (k + lag). It grows by one in each subiteration, and restarts at 0 when the
    objective has risen. `step_scale` multiplies the steps. It is 1 at first, falls at a restart,
    and then recovers.

    `value` is the objective at `previous`. By the trapezoid rule the last move changed the
    objective by the sum of two terms, one from each of its ends. `half_rise` is the term from
    `previous`: half of the likelihood's gradient times the move, minus the prior's value.

    `moves` has shape (iterations, 2, 2): the whole image's and the body's relative moves, over one
    iteration and over two, scaled to the full step.
    """

    partner: np.ndarray
    previous: np.ndarray  # the image, an iteration ago
    moves: np.ndarray
    subsets: int = 0
    momentum_count: int = _FIRST_MOMENTUM_COUNT
    step_scale: float = 1.0
    restarted: bool = False
    value: float = math.inf
    half_rise: float = -math.inf
    noise: float = math.nan  # of a subset, in the body
    strength: float = math.nan  # of the prior, at x


def fresh_state(image: np.ndarray, iteration: int = 0) -> AutoState:
    """Return the state at an image, with no momentum and no memory of earlier moves."""
    return AutoState(image, iteration, image, image, np.full((iteration, 2, 2), math.nan))


def upgraded_state(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the fields of a state that an earlier release stored into those of today's.

    Those of other solvers stay as they are, and some of `auto`'s have new names. In release 0.1.0
    `auto` took other steps, so it goes on from the stored image alone, to the same minimiser. Its
    estimate of the distance returns after two or three iterations.
    """
    if "largest_move" not in fields:
        return {_RENAMED_FIELDS.get(name, name): value for name, value in fields.items()}
    return dict(vars(fresh_state(fields["image"], fields["iteration"])))


def many_subsets(subsets: int) -> bool:
    """Whether so many subsets need heavy lines, falling steps and long iterations.

    Those tame the subsets' noise. A scan that is too sparse for them does better with short
    iterations of steady steps, and the sparsest with one subset, which has no noise.
    """
    return subsets >= _MANY_SUBSETS


def subsets_by_counts(snapshot: Snapshot, views: int, tof: bool, rough: bool = False) -> int:
    """Return the most subsets that the views and the counts allow.

    A `rough` image is reached before the subsets' noise matters, so it can have more.
    """
    usual = _TOF_SUBSETS if tof else _USUAL_SUBSETS
    quiet = _MOST_SUBSETS * snapshot.noise.max() < _PEAK_NOISE
    by_counts = _BODY_NOISE / max(snapshot.body_noise, 1e-30)
    if rough and by_counts >= _LEAST_FOR_ROUGH:
        by_counts = max(by_counts, _ROUGH_SUBSETS)
    if by_counts < _LEAST_BY_COUNTS:
        by_counts = 2 if snapshot.body_noise < _TWO_SUBSETS_NOISE else 1
    most = min(_MOST_SUBSETS if quiet else usual, views // _LEAST_VIEWS, by_counts)
    return max(1, int(most))


def subiterations(subsets: int) -> int:
    """Return the number of subiterations in an iteration, which need not visit every subset."""
    if not many_subsets(subsets):
        return _FEW_UPDATES[subsets]
    visited = _VISITED if subsets <= _USUAL_SUBSETS else 0.5
    return min(max(_UPDATES, round(visited * subsets)), _MOST_VISITS * subsets)


def noise_factors(state: AutoState, snapshot: Snapshot) -> np.ndarray:
    """Return the factor by which the subsets' noise shortens each voxel's steps.

    Momentum amplifies the noise, so the factor grows with `momentum_count`.
    """
    gain = min(state.momentum_count + _UPDATES, _FULL_GAIN_COUNT) / _UNIT_GAIN_COUNT
    if many_subsets(state.subsets):
        return 1 + np.float32(gain * state.subsets / _HALVING_NOISE) * snapshot.noise
    return 1 + np.float32(gain * (state.subsets - 1) / _FEW_HALVING_NOISE) * snapshot.noise


def step_schedule(state: AutoState, snapshot: Snapshot) -> list[StepAndMomentum]:
    """Return the step and momentum of each subiteration in the state's next iteration.

    The steps fall, so that the iteration ends with little of the subsets' noise. The momentum is
    k / (k + lag), where k is `momentum_count`. The lag is longer where the counts are few.
    """
    count = subiterations(state.subsets)
    lag, steps = float(_LAG), np.full(count, _STEP)
    if many_subsets(state.subsets):
        lag += _NOISY_LAG * min(state.subsets * snapshot.body_noise / _BODY_NOISE, 1)
        steps *= 1 + _FALL * (1 - 2 * np.arange(count) / count)
    return [
        StepAndMomentum(
            state.step_scale * step,
            max(step, 1) / _PRIOR_STEP,
            min(_MOST_MOMENTUM, k / (k + lag)),
        )
        for k, step in enumerate(steps, state.momentum_count)
    ]
