"""The search for a solver's parameters that Guo et al. (2022) use.

It makes a golden-section search along one parameter after another, on a log scale, and repeats that
round until none of them moves.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

TOLERANCE = 0.05
_GOLDEN = (1 + 5**0.5) / 2
_FIRST_STEP = math.log(1.5)
_LEAST, _MOST = 1e-4, 1e4  # the parameters have no unit; beyond these they only saturate

Values = dict[str, float]


@dataclass(frozen=True)
class Best:
    """The best values so far and their score, after the search along `name` in this round.

    Rounds count from 1, and `trials` is how many different sets of values have been scored.
    """

    values: Values
    score: float
    name: str
    round: int
    trials: int
    settled: bool  # the round has ended, and moved no value by more than the tolerance


def search(
    score: Callable[[Values], float], start: Mapping[str, float], tolerance: float = TOLERANCE
) -> Iterator[Best]:
    """Minimise `score` along each of `start`'s values in turn, yielding a `Best` after each.

    The last one is `settled`: its round changed no value by more than the relative `tolerance`.
    Values must not be negative.

    A score that is not finite marks divergence. A trial is only ever compared with the best so far,
    so `score` may give up on one that cannot win, and return infinity.
    """
    scores: dict[tuple[float, ...], float] = {}

    def remembered(values: Values) -> float:
        key = tuple(values.values())
        if key not in scores:
            found = score(dict(values))
            scores[key] = found if math.isfinite(found) else math.inf
        return scores[key]

    values, width = dict(start), math.log1p(tolerance)
    steps = dict.fromkeys(values, max(_FIRST_STEP, width))
    rounds, settled = 0, False
    while not settled:
        rounds += 1
        for count, name in enumerate(start, 1):
            found = _along(remembered, values, name, steps[name], width)
            # A parameter that has stayed put costs two trials in the next round.
            steps[name] = max(width, min(abs(_log(found) - _log(values[name])), _FIRST_STEP))
            values = values | {name: found}
            settled = count == len(start) and max(steps.values()) <= width
            yield Best(values, remembered(values), name, rounds, len(scores), settled)


def _log(value: float) -> float:
    return math.log(value or _LEAST)


def _along(
    score: Callable[[Values], float], values: Values, name: str, step: float, width: float
) -> float:
    """The best value of one parameter, which is its present one unless another is better."""
    present, unmoved = values[name], score(values)
    least, most = min(_LEAST, present or _LEAST), max(_MOST, present)
    least = values.get("nu1", least) if name == "nu2" else least
    most = values.get("nu2", most) if name == "nu1" else most
    origin = _log(present)

    def value_at(x: float) -> float:
        # Three digits are finer than the tolerance, read well, and let trials recur.
        return present if x == origin else min(max(float(f"{math.exp(x):.3g}"), least), most)

    def line(x: float) -> float:
        return score(values | {name: value_at(x)})

    limits = math.log(least), math.log(most)
    middle = origin if unmoved < math.inf else _first_finite(line, origin, step, limits)
    # Zero has no place on a log scale, and small values may not differ from it at all.
    if present == 0:
        middle = min(middle, *(math.log(10.0**n) for n in range(-3, 1)), key=line)
    if line(middle) == math.inf:
        return present
    return value_at(_narrow(line, *_bracket(line, middle, step, limits), width))


def _first_finite(
    line: Callable[[float], float], origin: float, step: float, limits: tuple[float, float]
) -> float:
    """The nearest point at which the solver does not diverge, by growing steps to both sides."""
    while step < _GOLDEN * (limits[1] - limits[0]):
        for x in (max(origin - step, limits[0]), min(origin + step, limits[1])):
            if line(x) < math.inf:
                return x
        step *= _GOLDEN
    return origin


def _bracket(
    line: Callable[[float], float], middle: float, step: float, limits: tuple[float, float]
) -> tuple[float, float, float]:
    """Three points in order, the middle one the best. At a limit, two of them coincide."""

    def inside(x: float) -> float:
        return min(max(x, limits[0]), limits[1])

    behind, ahead = inside(middle + step), inside(middle - step)
    if line(ahead) < line(middle):
        step = -step
    else:
        behind, ahead = ahead, behind
    while line(ahead) < line(middle):
        step *= _GOLDEN
        behind, middle, ahead = middle, ahead, inside(ahead + step)
    return min(behind, ahead), middle, max(behind, ahead)


def _narrow(
    line: Callable[[float], float], low: float, middle: float, high: float, width: float
) -> float:
    """Cut the bracket's longer side in the golden ratio, until both are within `width`."""
    while max(high - middle, middle - low) > width * (1 + 1e-9):
        far = high if high - middle > middle - low else low
        x = middle + (far - middle) / _GOLDEN**2
        if line(x) < line(middle):
            low, high = sorted((middle, far))
            middle = x
        elif x > middle:
            high = x
        else:
            low = x
    return middle
