"""Sorts singles into coincidences.

Every single opens a window, and makes a pair with each single in it, as under GATE's policy
TakeAllGoods with multiple windows. A delayed window of the same length then counts the randoms.

Singles are float64 (5, n) arrays: a time in any one unit, x, y and z in mm, and a file's number.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from sdprecon.datasets.events.chunks import CHUNK, PositionChunk
from sdprecon.errors import InputError
from sdprecon.system.resources import require_memory

_DELAY_NS, _DELAY_WINDOWS = 500.0, 10  # whichever is longer, so that no true pair is delayed
_MOST_IN_WINDOW = 200  # no scanner counts so fast, and the pairs grow as the square
_BYTES_PER_SINGLE = 160  # while it is sorted


def in_time_order(
    earliest: Sequence[float], read: Callable[[int], np.ndarray]
) -> Iterator[tuple[np.ndarray, float]]:
    """Merge pieces into batches in time order, each with a time before which no more will come.

    Piece k is `read(k)`, and has no time before `earliest[k]`. The pieces are read in that order,
    so only those that overlap in time are held at once: about one for each thread that wrote them.
    """
    order, waiting = np.argsort(earliest, kind="stable"), list[np.ndarray]()
    horizons = [*np.take(earliest, order[1:]), np.inf]
    for piece, horizon in zip(order, horizons, strict=False):
        waiting.append(_by_time(read(int(piece))))
        held = sum(run.shape[1] for run in waiting)
        require_memory(_BYTES_PER_SINGLE * held, f"sorting {held:,} singles that are out of order")
        parts = [np.split(run, [np.searchsorted(run[0], horizon)], axis=1) for run in waiting]
        waiting = [_compacted(later) for _, later in parts if later.size]
        ready = np.hstack([earlier for earlier, _ in parts])
        del parts
        yield _by_time(ready), float(horizon)


def _by_time(singles: np.ndarray) -> np.ndarray:
    return singles.take(np.argsort(singles[0], kind="stable"), axis=1)


def _compacted(view: np.ndarray) -> np.ndarray:
    """A few late singles must not keep their whole piece in memory."""
    return view.copy() if view.base is not None and view.base.size > 2 * view.size else view


def coincidences(
    batches: Iterable[tuple[np.ndarray, float]],
    ticks_per_s: float,
    window_ns: float,
    delayed: Sequence[bool],
) -> Iterator[tuple[int, PositionChunk]]:
    """Pair the singles of `in_time_order`, once for each of `delayed`: prompts, delayeds or both.

    Each chunk comes with the file of its first singles. Times stay in their own unit until they are
    subtracted, which keeps all their digits.
    """
    window = window_ns * ticks_per_s / 1e9
    delay = max(_DELAY_NS, _DELAY_WINDOWS * window_ns) * ticks_per_s / 1e9
    singles = np.empty((5, 0))
    for batch, horizon in batches:
        singles = np.hstack([singles, batch])
        times = singles[0]
        # The windows of the rest reach into the next batch.
        closed = int(np.searchsorted(times + (delay + window), horizon))
        for start in range(0, closed, CHUNK):
            openers = np.arange(start, min(start + CHUNK, closed))
            for late in delayed:
                for first, second in _pairs(times, openers, delay * late, window):
                    one, other = singles.take(first, axis=1), singles.take(second, axis=1)
                    yield from _chunks_by_file(one, other, late, ticks_per_s)
        singles = singles[:, closed:]


def _pairs(
    times: np.ndarray, openers: np.ndarray, delay: float, window: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The openers with the first single in their windows, then those with a second, and so on."""
    opened = times[openers]
    partners = np.searchsorted(times, opened + delay) if delay else openers + 1
    ends = np.searchsorted(times, opened + (delay + window), "right")
    if (most := int((ends - partners).max())) > _MOST_IN_WINDOW:
        raise InputError(
            f"{most:,} singles lie within one scanner.coincidence_window_ns; are these the times "
            "since the start of the scan, and in the format's unit?"
        )
    for _ in range(most):
        more = partners < ends
        openers, partners, ends = openers[more], partners[more], ends[more]
        yield openers, partners
        partners = partners + 1


def _chunks_by_file(
    one: np.ndarray, other: np.ndarray, delayed: bool, ticks_per_s: float
) -> Iterator[tuple[int, PositionChunk]]:
    order = np.argsort(one[4], kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(one[4, order])) + 1):
        first, second = one.take(part, axis=1), other.take(part, axis=1)
        ends, time_s = np.stack([first[1:4], second[1:4]]), first[0] / ticks_per_s
        tof_ps = None if delayed else (second[0] - first[0]) * (1e12 / ticks_per_s)
        yield int(first[4, 0]), PositionChunk(ends, delayed, time_s, tof_ps, from_singles=True)
