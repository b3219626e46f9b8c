"""The correction of a time frame for its length and for radioactive decay."""

import math


def effective_seconds(start_s: float, end_s: float, half_life_s: float | None) -> float:
    """Give the decays within a frame of a source that has 1 Bq at time 0.

    This is the integral of exp(-lambda t) from `start_s` to `end_s`, with lambda = ln 2 / the
    half-life. Without a half-life it is the frame's length.
    """
    if half_life_s is None:
        return end_s - start_s
    rate = math.log(2) / half_life_s
    return math.exp(-rate * start_s) * -math.expm1(-rate * (end_s - start_s)) / rate
