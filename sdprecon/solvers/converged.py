"""The minimiser itself, as closely as float32 projections allow, with the evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdprecon.model.objective import Objective
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.distance import relative_change
from sdprecon.solvers.preconditioner import Preconditioner

RESIDUAL = 1e-6
_DISTANCE = 1e-4
_CHECK_EVERY, _MOST_ITERATIONS = 10, 1000


@dataclass(frozen=True, eq=False)
class Converged:
    image: np.ndarray
    iterations: int
    residual: float


def optimality_residual(objective: Objective, image: np.ndarray) -> float:
    """||f - max(0, f - P gradient)|| / ||f||, which is zero at the minimiser and nowhere else."""
    step = Preconditioner(objective)(image) * objective.gradient(image)
    return relative_change(image, np.maximum(image - step, 0))


def converge(
    objective: Objective,
    start: np.ndarray,
    subsets: int,
    advance: Callable[[], object] = lambda: None,
) -> Converged:
    """A residual above RESIDUAL in the result means that the iterations ran out."""
    solver, residual = Auto(objective, subsets), math.inf
    state = solver.start(start)
    while residual > RESIDUAL and state.iteration < _MOST_ITERATIONS:
        for _ in range(_CHECK_EVERY):
            state = solver.iterate(state)
            advance()
        if solver.remaining(state) <= _DISTANCE or state.iteration >= _MOST_ITERATIONS:
            residual = optimality_residual(objective, state.image)
    return Converged(state.image, state.iteration, residual)
