"""What every solver looks like to the loop that runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sdprecon.model.objective import Objective
from sdprecon.projection.threads import run_ranges


@dataclass(frozen=True, eq=False)
class State:
    """All that a solver remembers, as arrays and numbers: a checkpoint is this value."""

    image: np.ndarray
    iteration: int


SolverState = TypeVar("SolverState", bound=State)

# Called with the image and the subset's gradient, before each update.
Watcher = Callable[[np.ndarray, np.ndarray], None]


class Solver(ABC, Generic[SolverState]):
    """An iteration visits as many subsets as there are.

    `iterate` leaves the image of the state that it is given intact, so the last good one survives.
    """

    state_type: type[SolverState]

    def __init__(self, objective: Objective, subsets: int) -> None:
        self.objective = objective
        self.subsets = objective.subsets(subsets)
        self.support = objective.likelihood.support
        self.threads = objective.likelihood.system.threads

    @abstractmethod
    def start(self, image: np.ndarray) -> SolverState:
        """The state before the first iteration. `image` is float32, and zero off the support."""

    @abstractmethod
    def iterate(self, state: SolverState, watch: Watcher | None = None) -> SolverState: ...

    def prepare(self, state: SolverState) -> None:
        """Rebuild what follows from a stored state, so that resuming adds no counted work."""

    def remaining(self, state: SolverState) -> float | None:
        """The estimated relative distance to the minimiser, from solvers that can tell."""
        return None

    def each_voxel(
        self, kernel: Callable[..., None], images: tuple[np.ndarray, ...], *numbers: float
    ) -> None:
        """Share an element-wise kernel out among the threads; the numbers arrive as float32."""
        flat, scalars = [image.ravel() for image in images], [np.float32(n) for n in numbers]
        run_ranges(
            self.threads,
            flat[0].size,
            lambda start, stop: kernel(*(array[start:stop] for array in flat), *scalars),
        )
