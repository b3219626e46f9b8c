"""Two algorithms on the same data, compared by their logs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Log = Mapping[str, Sequence[float]]  # columns by name; row k is iteration k


def iterations_to(values: Sequence[float], target: float) -> float:
    """The iteration from which `values` stay at or below the target; inf if they end above it."""
    above = np.flatnonzero(~(np.asarray(values) <= target))
    if not above.size:
        return 0
    return math.inf if above[-1] == len(values) - 1 else int(above[-1]) + 1


def iteration_seconds(log: Log) -> float:
    """The fastest iteration is the least disturbed. The first may skip some of the work on nu."""
    return float(np.diff(log["seconds"])[1:].min())


def column(logs: Sequence[Log], name: str) -> np.ndarray:
    """Axes (seed, iteration)."""
    return np.array([log[name] for log in logs], dtype=float)


@dataclass(frozen=True)
class Race:
    """A log for each noise seed. The target is where the baseline ends on that seed."""

    challenger: Sequence[Log]
    baseline: Sequence[Log]
    quantity: str = "objective"

    @property
    def length(self) -> int:
        """The baseline's iterations."""
        return len(self.baseline[0][self.quantity]) - 1

    @property
    def targets(self) -> np.ndarray:
        return column(self.baseline, self.quantity)[:, -1]

    @property
    def finals(self) -> np.ndarray:
        return column(self.challenger, self.quantity)[:, -1]

    @property
    def lead(self) -> float:
        """The share of the iterations that the challenger ends lower than the baseline does."""
        ours, theirs = (column(logs, self.quantity) for logs in (self.challenger, self.baseline))
        return float((ours < theirs)[:, 1:].mean())

    @property
    def iterations(self) -> np.ndarray:
        pairs = zip(self.challenger, self.targets, strict=True)
        return np.array([iterations_to(log[self.quantity], target) for log, target in pairs])

    @property
    def cost(self) -> float:
        """The time of a challenger's iteration over that of a baseline's."""
        pairs = zip(self.challenger, self.baseline, strict=True)
        return float(np.median([iteration_seconds(a) / iteration_seconds(b) for a, b in pairs]))

    @property
    def iterations_saved(self) -> np.ndarray:
        return 1 - self.iterations / self.length

    @property
    def time_saved(self) -> np.ndarray:
        return 1 - self.cost * self.iterations / self.length
