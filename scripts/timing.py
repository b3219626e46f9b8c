"""Timing that holds up on a shared machine."""

import statistics
import time
from collections.abc import Callable, Sequence


def median_seconds(rivals: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The rivals take turns, so that a busy spell does not fall on one alone."""
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds):
        for work, seconds in zip(rivals, times, strict=True):
            began = time.perf_counter()
            work()
            seconds.append(time.perf_counter() - began)
    return [statistics.median(seconds) for seconds in times]
