"""The interface that every solver offers to the loop that runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.model.objective import Objective
from sdprecon.solvers.distance import Distance


@dataclass(frozen=True, eq=False)
class State:
    """All that a solver remembers, as arrays and numbers; a checkpoint stores this value.

    `image` is the current float32 (x, y, z) estimate, and `iteration` is the number of iterations
    completed. A solver that needs more adds fields in a subclass.
    """

    image: np.ndarray
    iteration: int


# Called with the image and the subset's gradient, before each update.
Watcher = Callable[[np.ndarray, np.ndarray], None]


class Solver[SolverState: State](ABC):
    """An iterative algorithm that updates an image by one subset of the views at a time.

    Call `start` once, and then `iterate` on each state in turn. `state_type` is the class of the
    solver's states.
    """

    state_type: type[SolverState]

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.support = objective.likelihood.support
        self.threads = objective.likelihood.system.threads

    @abstractmethod
    def start(self, image: np.ndarray) -> SolverState:
        """Return the state before the first iteration.

        `image` must be float32 of shape (x, y, z), and zero outside the support.
        """

    @abstractmethod
    def iterate(self, state: SolverState, watch: Watcher | None = None) -> SolverState:
        """Run one iteration, and return the new state.

        The image of the given state is left intact, so the last good one survives a failure.
        `watch`, if given, is called before each update with the image and the subset's gradient.
        """
        ...

    @abstractmethod
    def subsets_of(self, state: SolverState) -> int:
        """Return the number of subsets that led to this state."""

    def open_iteration(self, state: SolverState) -> float | None:
        """Do the first part of the next iteration, if that gives the state's objective for free.

        The result is that objective, or None if nothing was done. Calling this is optional.
        """
        return None

    def prepare(self, state: SolverState) -> None:  # noqa: B027 (most solvers have no tables)
        """Rebuild the tables that follow from a stored state, before resuming from it.

        Doing this first keeps that work out of the count for the resumed iterations.
        """

    def for_other_data(self, state: SolverState) -> SolverState:
        """Return a stored state without what held only for the data that it was reached with."""
        return state

    def remaining(self, state: SolverState) -> Distance | None:
        """Return the estimated distance to the minimiser, or None if this solver makes none."""
        return None

    def each_voxel(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run an element-wise kernel over all voxels, shared out among the threads.

        Each argument is an image, a number, or a named tuple of those. The kernel gets a flat piece
        of each image, and each number as float32. An image that it writes to must be C-ordered, or
        the kernel would write to a copy.
        """

        def piece(value: Any, part: slice) -> Any:
            if isinstance(value, tuple):
                return type(value)(*[piece(member, part) for member in value])
            return value.ravel()[part] if isinstance(value, np.ndarray) else np.float32(value)

        def work(start: int, stop: int) -> None:
            kernel(*[piece(argument, slice(start, stop)) for argument in arguments])

        run_ranges(self.threads, self.support.size, work)


class SweepingSolver[SolverState: State](Solver[SolverState]):
    """A solver whose iteration is one update (subiteration) for each subset.

    `subsets` is their number, or the views of each.
    """

    def __init__(self, objective: Objective, subsets: int | list[np.ndarray]) -> None:
        super().__init__(objective)
        self.subsets = objective.subsets(subsets)

    def subsets_of(self, state: SolverState) -> int:
        return len(self.subsets)
