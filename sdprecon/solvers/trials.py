"""Scores parameters for BSREM or SDP by trial runs, and stops those that cannot be the best."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdprecon.model.objective import Objective
from sdprecon.solvers.sdp import Sdp, SdpParameters

_EARLIEST_DROP = 4  # before this iteration, a winner may still be recovering from its first steps


@dataclass(frozen=True)
class Trial:
    """The outcome of one set of parameters.

    `objectives` has the objective after some iterations, by their number. `reached` is the number
    of iterations to the target, interpolated, or None. A trial is `dropped` if it was cut short.
    """

    objectives: dict[int, float]
    reached: float | None = None
    diverged: bool = False
    dropped: bool = False

    @property
    def objective(self) -> float:
        """The last objective."""
        return self.objectives[max(self.objectives)]


class TrialRunner:
    """Runs trials from one image, for some iterations or until the objective falls to `target`.

    `best` is the best trial that `note` has been given. Later ones are dropped as soon as they
    cannot beat it.
    """

    def __init__(
        self,
        objective: Objective,
        subsets: int,
        image: np.ndarray,
        iterations: int,
        target: float = -math.inf,
    ) -> None:
        self._objective, self._subsets, self._image = objective, subsets, image
        self._iterations, self._target = iterations, target
        self._first: float | None = None
        self._ceiling = math.inf
        self.best: Trial | None = None

    def score(self, trial: Trial) -> float:
        """Return a number that is lower for a better trial, and infinite for one that is out.

        Without a target it is the last objective. With one it is the number of iterations needed,
        and for a trial that falls short, all the iterations plus what is left of the objective.
        """
        if trial.diverged or trial.dropped:
            return math.inf
        if self._target == -math.inf:
            return trial.objective
        if trial.reached is not None:
            return trial.reached
        return self._iterations + trial.objective - self._target

    def note(self, trial: Trial) -> None:
        """Take a trial as the one to beat, if it is the best so far."""
        if self.score(trial) < (self.score(self.best) if self.best else math.inf):
            self.best = trial

    def run(self, parameters: SdpParameters, advance: Callable[[], object]) -> Trial:
        """Run one trial, calling `advance` after each iteration."""
        solver, value = Sdp(self._objective, self._subsets, parameters), self._objective.value
        state = solver.start(self._image)
        if self._first is None:
            likelihood = self._objective.likelihood
            self._first = value(state.image)
            # P_t keeps a diverging image finite, so divergence is judged by the objective.
            flat = likelihood.support * np.float32(likelihood.uniform_level)
            self._ceiling = max(value(flat), self._first)
        found = {0: self._first}
        last, target = self._iterations, self._target
        if found[0] <= target:
            return Trial(found, reached=0.0)
        if self.best and self.best.reached:
            last = math.ceil(self.best.reached)
        for k in range(1, last + 1):
            before, state = state, solver.iterate(state)
            advance()
            if not math.isfinite(state.image.max()):
                return Trial(found, diverged=True)
            if k % 2 and k < last:  # an objective costs a third of an iteration
                continue
            found[k] = value(state.image)
            if found[k] <= target:
                found[k - 1] = found[k - 1] if k - 1 in found else value(before.image)
                if found[k - 1] <= target:
                    del found[k]
                    k -= 1
                return Trial(found, k - (target - found[k]) / (found[k - 1] - found[k]))
            if k < last and self._has_lost(found, k, last):
                return Trial(found, dropped=True)
        return Trial(
            found, diverged=not found[last] <= self._ceiling, dropped=last < self._iterations
        )

    def _has_lost(self, found: dict[int, float], k: int, last: int) -> bool:
        """Whether the trial would miss the best objective even at its latest rate of descent."""
        if self.best is None or k < max(_EARLIEST_DROP, last / 4):
            return False
        best = self.best.objectives
        goal = max(self.best.objective, self._target)
        gain = max(found[k - 2] - found[k], best[k - 2] - best[k], 0) / 2
        return found[k] > best[k] and found[k] - (last - k) * gain > goal
