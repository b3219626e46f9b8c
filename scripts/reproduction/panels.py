"""What the figures show: curves taken from logs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from reproduction.race import Log, column, iteration_seconds

Runs = Mapping[str, Sequence[Log]]  # by label, a log for each seed; the baseline comes first


@dataclass(frozen=True, eq=False)
class Curve:
    """`x` and `y` have axes (seed, point)."""

    label: str
    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class Panel:
    title: str
    curves: Sequence[Curve]


def objective_panel(title: str, runs: Runs, *, timed: bool) -> Panel:
    """A seed's objective is counted from where its baseline ends, so seeds can be averaged."""
    targets = column(next(iter(runs.values())), "objective")[:, -1:]
    curves = []
    for label, logs in runs.items():
        x = column(logs, "iteration")
        if timed:
            x *= np.median([iteration_seconds(log) for log in logs])
        curves.append(Curve(label, x, column(logs, "objective") - targets))
    return Panel(title, curves)


def nrmsd_panel(title: str, runs: Runs, name: str = "nrmsd") -> Panel:
    """In per cent."""
    curves = [
        Curve(label, column(logs, "iteration"), 100 * column(logs, name))
        for label, logs in runs.items()
    ]
    return Panel(title, curves)


def angle_panel(title: str, logs: Sequence[Log]) -> Panel:
    x = column(logs, "iteration")[:, 1:]
    curves = [
        Curve(f"{area} areas", x, column(logs, f"angle_{area}")[:, 1:])
        for area in ("smooth", "variable")
    ]
    return Panel(title, curves)
