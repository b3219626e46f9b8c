"""Counts keys as they come from several threads, in memory that does not grow with their number."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from sdprecon.compute.threads import run_parts, run_ranges
from sdprecon.datasets.events.kernels import count_keys, merge_keys
from sdprecon.datasets.sparse_tof import TofList, index_type
from sdprecon.geometry.layout import Layout
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import require_memory

_LEAST_WAITING = 2**22  # keys that are gathered before they are sorted into the TOF list
_BLOCK = 2**18
_BYTES_PER_ENTRY = 32  # the list, and its next version

Piece = TypeVar("Piece")
Result = TypeVar("Result")


class Binned(NamedTuple):
    """What a list of events comes to.

    `counts` and any `delayeds` are float32 (views, bins, planes), summed over TOF bins. `listed`
    has the prompts' TOF bins. `times_s` is when the counted events begin and end, if that is known,
    and `files` are the files that were read.
    """

    counts: np.ndarray
    listed: TofList | None
    delayeds: np.ndarray | None = None
    times_s: tuple[float, float] | None = None
    files: tuple[Path, ...] = ()


class Histogram:
    """The counts of a layout's lines, and if it has TOF, the list of the TOF bins with counts.

    Counts are whole numbers, so the result does not depend on the order of the keys. `total` is
    their number so far.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._tof_bins = layout, layout.tof.bins if layout.tof else 1
        self._counts = np.zeros(math.prod(layout.shape), np.uint32)
        self._listed: tuple[np.ndarray, np.ndarray] = np.empty(0, np.int64), np.empty(0, np.uint32)
        self._waiting: list[np.ndarray] = []
        self._lock = threading.Lock()
        self.total = 0

    def add(self, keys: np.ndarray) -> None:
        """Count int64 keys, which must lie within the layout. Any thread may call this."""
        count_keys(self._counts, keys, self._tof_bins)
        with self._lock:
            self.total += len(keys)
            if self._layout.tof:
                self._waiting.append(keys.copy())
                # Waiting for longer as the list grows keeps the merges few.
                if sum(map(len, self._waiting)) > max(_LEAST_WAITING, len(self._listed[0]) // 4):
                    self._merge()

    def _merge(self) -> None:
        keys = np.concatenate([np.empty(0, np.int64), *self._waiting])
        self._waiting.clear()
        keys.sort()
        most = len(self._listed[0]) + len(keys)
        require_memory(
            12 * len(self._counts) + _BYTES_PER_ENTRY * most, f"{most:,} TOF bins with counts"
        )
        merged = np.empty(most, np.int64), np.empty(most, np.uint32)
        length = merge_keys(self._listed, keys, merged)
        self._listed = merged[0][:length], merged[1][:length]

    def finish(self, threads: int) -> tuple[np.ndarray, TofList | None]:
        """Give the float32 (views, bins, planes) sinogram and any TOF list. Call this once."""
        counts, floats = self._counts, self._counts.view(np.float32)

        def convert(start: int, stop: int) -> None:  # in place, so that one sinogram is enough
            for first in range(start, stop, _BLOCK):
                part = slice(first, min(first + _BLOCK, stop))
                floats[part] = counts[part].astype(np.float32)

        run_ranges(threads, len(counts), convert)
        listed = None
        if self._layout.tof:
            self._merge()
            keys, each = self._listed
            line: np.ndarray = (keys // self._tof_bins).astype(index_type(len(counts)))
            tof_bin = np.remainder(keys, self._tof_bins, out=keys).astype(np.uint16)
            listed = TofList(line, tof_bin, each.astype(np.float32))
        return floats.reshape(self._layout.shape), listed


def in_pieces(
    pieces: Iterable[Piece], count: int, work: Callable[[Piece], Result], threads: int
) -> list[Result]:
    """Call `work` on each of `count` pieces, `threads` at a time, and give the results in order.

    Only the calling thread draws on `pieces`, so they may be read as they are needed.
    """
    results: list[Result] = []
    waiting, batch = iter(pieces), []
    with progress_bar("binning", count) as advance:
        while batch := list(itertools.islice(waiting, threads)):
            results += run_parts(len(batch), lambda part: work(batch[part]))
            for _ in batch:
                advance()
    return results


def left_out_doubts(kept: int, seen: int, limits: str) -> list[str]:
    """Say how many of the events that were `seen` lie outside `limits`, if any do."""
    lost = f"{seen - kept:,} of {seen:,} events lie outside {limits}, and are left out"
    return [lost] if kept < seen else []
