"""The paper's claims as numbers, and the one rule that judges them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reproduction.race import Log, Race, column

RULE = (
    "A gain is the share by which the claimed side is lower: in iterations, time, angle, or NRMSD "
    "with one iteration to spare. A claim holds if there is a gain on every seed and the mean gain "
    "reaches the least that the paper reports, holds in part if there is a gain only on average or "
    "a smaller one, and otherwise does not hold. A factor of about two is read as at least 1.8, "
    "and one solution as NRMSD halving in longer runs. Iterations are those needed to reach the "
    "baseline's last value; 'ahead' is the share of all iterations with the lower NRMSD."
)


@dataclass(frozen=True)
class Statement:
    """What the paper reports for an experiment, and the least gain that agrees with it."""

    experiment: str
    text: str
    least_gain: float = 0.0


@dataclass(frozen=True, eq=False)
class Claim:
    statement: Statement
    case: str
    measured: str
    gains: np.ndarray

    @property
    def verdict(self) -> str:
        mean = round(float(self.gains.mean()), 9)  # so that exactly 25 % reaches 25 %
        if self.gains.min() > 0 and mean >= self.statement.least_gain:
            return "holds"
        return "holds in part" if mean > 0 else "does not hold"


def by_iterations(statement: Statement, case: str, race: Race) -> Claim:
    gains = race.iterations_saved
    return Claim(statement, case, _iterations(race) + _saving(gains), gains)


def by_time(statement: Statement, case: str, race: Race) -> Claim:
    gains = race.time_saved
    return Claim(statement, case, f"an iteration costs {race.cost:.2f} x{_saving(gains)}", gains)


def by_nrmsd(statement: Statement, case: str, race: Race) -> Claim:
    """Faster means at least one iteration sooner, so that a near tie at the end is no gain."""
    sooner = column(race.challenger, race.quantity)[:, -2]
    measured = (
        f"ends at {_percent(race.finals.mean())} against {_percent(race.targets.mean())}; "
        f"{_iterations(race)}; ahead in {100 * race.lead:.0f} %"
    )
    return Claim(statement, case, measured, 1 - sooner / race.targets)


def by_angles(statement: Statement, case: str, logs: Sequence[Log]) -> Claim:
    """A seed's gain is that of its least favourable iteration. Row 0 has no angles."""
    smooth, variable = (column(logs, f"angle_{area}")[:, 1:] for area in ("smooth", "variable"))
    measured = (
        f"{smooth.mean():.1f} against {variable.mean():.1f} degrees; "
        f"smaller in {(smooth < variable).sum()} of {smooth.size} iterations"
    )
    return Claim(statement, case, measured, (1 - smooth / variable).min(axis=1))


def by_approach(statement: Statement, case: str, logs: Sequence[Log], early: int) -> Claim:
    """Here the logs are algorithms, and a gain is the fall in NRMSD after iteration `early`."""
    nrmsd = column(logs, "nrmsd")
    measured = (
        f"largest NRMSD {_percent(nrmsd[:, early].max())} after {early} iterations, "
        f"{_percent(nrmsd[:, -1].max())} after {nrmsd.shape[1] - 1}"
    )
    return Claim(statement, case, measured, 1 - nrmsd[:, -1] / nrmsd[:, early])


def _iterations(race: Race) -> str:
    needed = race.iterations
    missed = int(np.isinf(needed).sum())
    if len(needed) == 1:
        return "not reached" if missed else f"{needed[0]:g} of {race.length} iterations"
    if missed:
        return f"not reached on {missed} of {len(needed)} seeds"
    return f"{needed.mean():.1f} of {race.length} iterations (worst {needed.max():g})"


def _saving(gains: np.ndarray) -> str:
    mean = float(gains.mean())
    if not math.isfinite(mean) or mean == 1:
        return ""
    direction = "less" if mean >= 0 else "more"
    return f": {100 * abs(mean):.0f} % {direction}, factor {1 / (1 - mean):.2f}"


def _percent(fraction: float) -> str:
    decimals = 1 if fraction >= 0.1 else 2 if fraction >= 0.001 else 3
    return f"{100 * fraction:.{decimals}f} %"
