"""What `auto` remembers between iterations, and how the states of earlier versions are read."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdprecon.solvers.base import State

_FIRST_MOMENTUM_COUNT = 14
_RENAMED_FIELDS = {"age": "momentum_count", "caution": "step_scale"}  # since release 0.2.0


@dataclass(frozen=True, eq=False)
class AutoState(State):
    """The state of `Auto` between iterations; `image` is the x of its formula.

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

    ahead: np.ndarray  # y
    previous: np.ndarray  # x, an iteration ago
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

    Those of other solvers stay as they are, and two of `auto`'s have new names. In release 0.1.0
    `auto` took other steps, so it goes on from the stored image alone, to the same minimiser. Its
    estimate of the distance returns after two or three iterations.
    """
    if "largest_move" not in fields:
        return {_RENAMED_FIELDS.get(name, name): value for name, value in fields.items()}
    return dict(vars(fresh_state(fields["image"], fields["iteration"])))
