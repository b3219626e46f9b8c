"""The two places that chunks of events go to. Several threads may add to either at once."""

import math
import threading

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.datasets.events.chunks import EventChunk, ring_of
from sdprecon.datasets.events.kernels import count_keys, merge_keys
from sdprecon.datasets.events.sparse_tof import Binned, TofList, index_type
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.binning import BYTES_PER_EVENT, Coincidences
from sdprecon.system.resources import require_memory

_LEAST_WAITING = 2**22  # keys that are gathered before they are sorted into the TOF list
_BLOCK = 2**18
_BYTES_PER_ENTRY = 32  # the list, and its next version
_NO_WEIGHTS = np.zeros(0, np.int32)


class EventList:
    """All the events of a table, in the order of their chunks. `total` is their number so far."""

    def __init__(self, layout: Layout) -> None:
        self._tof, self._parts = bool(layout.tof), dict[int, Coincidences]()
        self._lock = threading.Lock()
        self._rows = self.total = 0

    def add(self, number: int, chunk: EventChunk) -> None:
        """Take the chunk of this number, whose events have been `located`."""
        with self._lock:
            self._rows, self.total = self._rows + len(chunk), self.total + chunk.total
            require_memory(BYTES_PER_EVENT * self._rows, f"a list of {self._rows:,} events")
        if chunk.count is not None:
            chunk = chunk.chosen(chunk.count > 0)
        floats = chunk.tof_ps if self._tof else None, chunk.count
        rest = (np.asarray(() if values is None else values, np.float32) for values in floats)
        self._parts[number] = Coincidences(*chunk.ends, *rest)

    def finish(self, threads: int) -> Coincidences:
        """Give the events. Call this once."""
        parts = [self._parts.pop(number) for number in sorted(self._parts)]
        if any(len(part.counts) for part in parts):
            ones = [part._replace(counts=np.ones(len(part.first), np.float32)) for part in parts]
            parts = [a if len(a.counts) else b for a, b in zip(parts, ones, strict=True)]
        empty = Coincidences(*np.zeros((2, 0), np.int32))
        return Coincidences(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Histogram:
    """The counts of a layout's lines, and if it has TOF, the list of the TOF bins with counts.

    Its memory does not grow with the events. Counts are whole numbers, so the result does not
    depend on their order. `total` is their number so far.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._tof_bins = layout, layout.tof.bins if layout.tof else 1
        self._ring = ring_of(layout)
        self._counts = np.zeros(math.prod(layout.shape), np.uint32)
        self._sparse: tuple[np.ndarray, np.ndarray] = np.empty(0, np.int64), np.empty(0, np.uint32)
        self._waiting: list[np.ndarray] = []
        self._lock = threading.Lock()
        self.total = 0

    def add(self, number: int, chunk: EventChunk) -> None:
        """Count a chunk whose events have been `located`."""
        keys, weights = chunk.keys(self._ring), chunk.count
        counted = count_keys(
            self._counts, keys, _NO_WEIGHTS if weights is None else weights, self._tof_bins
        )
        if self._layout.tof:
            require_memory(8 * counted, f"{counted:,} events with TOF")
            keys = keys[keys >= 0] if weights is None else keys.repeat(weights * (keys >= 0))
        with self._lock:
            self.total += counted
            if self._layout.tof:
                self._waiting.append(keys)
                # Waiting for longer as the list grows keeps the merges few.
                if sum(map(len, self._waiting)) > max(_LEAST_WAITING, len(self._sparse[0]) // 4):
                    self._merge()

    def _merge(self) -> None:
        keys = np.concatenate([np.empty(0, np.int64), *self._waiting])
        self._waiting.clear()
        keys.sort()
        most = len(self._sparse[0]) + len(keys)
        require_memory(
            12 * len(self._counts) + _BYTES_PER_ENTRY * most, f"{most:,} TOF bins with counts"
        )
        merged = np.empty(most, np.int64), np.empty(most, np.uint32)
        length = merge_keys(self._sparse, keys, merged)
        self._sparse = merged[0][:length], merged[1][:length]

    def finish(self, threads: int) -> Binned:
        """Give the float32 (views, bins, planes) sinogram and any TOF list. Call this once."""
        counts, floats = self._counts, self._counts.view(np.float32)

        def convert(start: int, stop: int) -> None:  # in place, so that one sinogram is enough
            for first in range(start, stop, _BLOCK):
                part = slice(first, min(first + _BLOCK, stop))
                floats[part] = counts[part].astype(np.float32)

        run_ranges(threads, len(counts), convert)
        sparse = None
        if self._layout.tof:
            self._merge()
            keys, each = self._sparse
            line: np.ndarray = (keys // self._tof_bins).astype(index_type(len(counts)))
            tof_bin = np.remainder(keys, self._tof_bins, out=keys).astype(np.uint16)
            sparse = TofList(line, tof_bin, each.astype(np.float32))
        return Binned(floats.reshape(self._layout.shape), sparse)
