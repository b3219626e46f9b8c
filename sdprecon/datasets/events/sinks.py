"""The two places that chunks of events go to. Several threads may add to either at once."""

import math
import threading

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.datasets.events.chunks import EventChunk, ring_of
from sdprecon.datasets.events.kernels import count_keys
from sdprecon.datasets.events.sorted_keys import SortedKeys
from sdprecon.datasets.events.sparse_tof import Binned
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import SparseSinogram
from sdprecon.model.listmode.binning import BYTES_PER_EVENT, Coincidences
from sdprecon.system.resources import require_memory

_LARGE = 2**24  # lines; a smaller sinogram is always held whole
_LINES_PER_EVENT = 32  # with more, only the lines with counts are held
_BLOCK = 2**18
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

    Without TOF its memory does not grow with the events. Counts are whole numbers, so the result
    does not depend on their order. `total` is their number so far.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._ring = layout, ring_of(layout)
        self._counts = np.zeros(math.prod(layout.shape), np.uint32)
        self._keys = SortedKeys(layout)
        self._few = len(self._counts) // _LINES_PER_EVENT if len(self._counts) >= _LARGE else -1
        self._lock = threading.Lock()
        self.total = 0

    def add(self, number: int, chunk: EventChunk) -> None:
        """Count a chunk whose events have been `located`."""
        keys, weights = chunk.keys(self._ring), chunk.count
        taken = keys >= 0
        counted = int(np.count_nonzero(taken) if weights is None else weights[taken].sum(dtype=int))
        with self._lock:
            self.total += counted
            few = self.total <= self._few
        if self._layout.tof or few:
            if weights is not None:
                require_memory(12 * counted, f"{counted:,} events with TOF")
                keys = keys.repeat(weights * taken)
            self._keys.add(keys)
        else:
            count_keys(self._counts, keys, _NO_WEIGHTS if weights is None else weights)

    def finish(self, threads: int) -> Binned:
        """Give the float32 (views, bins, planes) sinogram and any TOF list. Call this once."""
        counts, floats = self._counts, self._counts.view(np.float32)

        def convert(start: int, stop: int) -> None:  # in place, so that one sinogram is enough
            for first in range(start, stop, _BLOCK):
                part = slice(first, min(first + _BLOCK, stop))
                floats[part] = counts[part].astype(np.float32)

        shape, tof = self._layout.shape, self._layout.tof
        if self.total <= self._few:
            listed = self._keys.listed(floats[:0], threads)
            return Binned(
                SparseSinogram.summed(shape, listed.line, listed.counts), listed if tof else None
            )
        if not tof:
            run_ranges(threads, len(counts), convert)
        if not tof and self._few < 0:
            return Binned(floats.reshape(shape))
        listed = self._keys.listed(floats, threads)
        return Binned(floats.reshape(shape), listed if tof else None)
