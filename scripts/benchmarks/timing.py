"""Times calls within this process, in a way that holds up on a shared machine."""

import statistics
import time
from collections.abc import Callable, Sequence

_CALLS = 3


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of one call, and its seconds."""
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_seconds(rivals: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The rivals take turns, so that a busy spell does not fall on one alone.

    A turn is several calls in a row, as in a reconstruction. The first is not timed: it finds the
    caches filled by a rival, and the other cores asleep.
    """
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds):
        for work, seconds in zip(rivals, times, strict=True):
            work()
            seconds.append(statistics.mean(timed(work)[1] for _ in range(_CALLS)))
    return [statistics.median(seconds) for seconds in times]
