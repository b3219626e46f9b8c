"""Reads from a run's log when the run met a target."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sdprecon.evaluation.metrics import petric_passed

Log = Mapping[str, Sequence[float]]  # columns of equal length; a missing value is nan

PETRIC_WINDOW = 10


class Milestone(NamedTuple):
    """The work done up to one row of a log. A value is nan if the log lacks its column.

    One data pass is one forward and one back projection of all the data.
    """

    iteration: float
    data_passes: float
    seconds: float


def first_reaching(log: Log, column: str, target: float) -> Milestone | None:
    """Return the work done up to the first row in which `column` is at or below the target.

    The result is None if there is no such row, or no such column.
    """
    for row, value in enumerate(log.get(column, ())):
        if value <= target:
            return _milestone(log, row)
    return None


def petric_pass(log: Log) -> Milestone | None:
    """Return the work done up to the first of ten consecutive rows within PETRIC's limits.

    The result is None if there are no such ten. A row in which the metrics were not evaluated
    neither counts nor breaks the streak.
    """
    streak: list[int] = []
    for row, error in enumerate(log.get("RMSE_whole_object", ())):
        if math.isnan(error):
            continue
        passed = petric_passed({name: values[row] for name, values in log.items()})
        streak = [*streak, row] if passed else []
        if len(streak) == PETRIC_WINDOW:
            return _milestone(log, streak[0])
    return None


def _milestone(log: Log, row: int) -> Milestone:
    iteration, passes, seconds = (
        float(log[name][row]) if name in log else math.nan for name in Milestone._fields
    )
    return Milestone(int(iteration) if iteration.is_integer() else iteration, passes, seconds)
