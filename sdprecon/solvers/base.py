"""What every solver looks like to the loop that runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.model.objective import Objective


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

    def each_voxel(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Share an element-wise kernel out among the threads.

        Each argument is an image, a number, or a named tuple of those. The kernel gets a flat
        piece of each image, and each number as float32.
        """

        def piece(value: Any, part: slice) -> Any:
            if isinstance(value, tuple):
                return type(value)(*[piece(member, part) for member in value])
            return value.ravel()[part] if isinstance(value, np.ndarray) else np.float32(value)

        def work(start: int, stop: int) -> None:
            kernel(*[piece(argument, slice(start, stop)) for argument in arguments])

        run_ranges(self.threads, self.support.size, work)
