"""Functions that run kernels on several threads at once.

Work is cut up in advance, so the same input and number of threads give the same bits.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context

_LEAST_SHARE = 100_000  # elements; waking a thread costs more than fewer would


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads - 1)


def run_parts[Result](threads: int, work: Callable[[int], Result]) -> list[Result]:
    """Call `work(0)` ... `work(threads - 1)` at once, and return their results in that order.

    Each call sees the caller's context variables, such as its memory limit.
    """
    others = [
        _pool(threads, os.getpid()).submit(copy_context().run, work, part)
        for part in range(1, threads)
    ]
    try:
        first = work(0)
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def submit[Result](threads: int, work: Callable[[], Result]) -> Callable[[], Result]:
    """Start `work` beside the caller, and return a function that waits for its result.

    It fills the gaps that the caller leaves. With one thread the work is put off instead, until its
    result is first asked for.
    """
    if threads == 1:
        return functools.cache(work)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(copy_context().run, work)
    pool.shutdown(wait=False)
    return future.result


def run_ranges[Result](
    threads: int, count: int, work: Callable[[int, int], Result], item_size: int = 1
) -> list[Result]:
    """Split `range(count)` among the threads, calling `work(start, stop)` for each part.

    The results are returned in order. `item_size` is the number of array elements that one item
    covers. Small jobs use fewer threads, so the list may be shorter than `threads`.
    """
    parts = min(threads, count, count * item_size // _LEAST_SHARE)
    if parts <= 1:
        return [work(0, count)]
    return run_parts(parts, lambda part: work(count * part // parts, count * (part + 1) // parts))


def run_pieces(threads: int, pieces: int, work: Callable[[int], object]) -> None:
    """Call `work(0)` ... `work(pieces - 1)` on whichever thread is free, so none waits long.

    The pieces must write to separate places.
    """
    waiting = iter(range(pieces))

    def take_turns(_: int) -> None:
        for piece in waiting:
            work(piece)

    run_parts(threads, take_turns)


def run_all[Result](threads: int, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the jobs on whichever thread is free, and return their results in order.

    Each has a copy of the caller's context variables. If several fail, the first one's error is
    raised.
    """
    if threads == 1:
        return [job() for job in jobs]
    with ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(copy_context().run, job) for job in jobs]
    return [future.result() for future in futures]
