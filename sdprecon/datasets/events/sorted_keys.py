"""Sorts the keys of events, and counts those that are equal.

Each chunk's keys are grouped by view as they arrive. A view's keys then fit 32 bits and the CPU's
cache, so they sort several times as fast as one long list, and threads take different views.
"""

import math
import threading
from functools import partial

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.datasets.events.kernels import group_by_view, merge_keys, unpack_keys
from sdprecon.datasets.events.sparse_tof import TofList, index_type
from sdprecon.geometry.layout import Layout
from sdprecon.system.resources import require_memory

_LEAST_WAITING = 2**26  # keys that are gathered before equal ones are merged
_BYTES_PER_ENTRY = 22  # a waiting key, a merged one, and the finished list
_VIEWS_AT_ONCE = 16

type Counted = tuple[np.ndarray, np.ndarray]
"""A view's distinct keys in order, and their uint32 counts."""


class SortedKeys:
    """A collection of flat indices of (views, bins, planes, TOF bins), to which threads may add."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._tof_bins = layout, layout.tof.bins if layout.tof else 1
        self._per_view = layout.bins * layout.planes * self._tof_bins
        self._type = np.uint32 if self._per_view <= 2**32 else np.int64
        self._nothing: Counted = np.empty(0, self._type), np.empty(0, np.uint32)
        self._merged = [self._nothing] * layout.views
        self._waiting: list[tuple[np.ndarray, list[int]]] = []
        self._distinct = self._unmerged = 0
        self._lock = threading.Lock()

    def add(self, keys: np.ndarray) -> None:
        """Take some int64 keys. Negative ones are passed over."""
        grouped, starts = (
            np.empty(len(keys), self._type),
            np.zeros(self._layout.views + 2, np.int64),
        )
        group_by_view(keys, self._per_view, starts, grouped)
        with self._lock:
            self._waiting.append((grouped, starts.tolist()))
            self._unmerged += int(starts[-1])
            # Waiting for longer as the list grows keeps the merges few.
            if self._unmerged > max(_LEAST_WAITING, self._distinct):
                self._check_memory()
                self._merged = [self._of_view(view) for view in range(self._layout.views)]
                self._waiting.clear()
                self._distinct, self._unmerged = sum(len(keys) for keys, _ in self._merged), 0

    def _check_memory(self) -> None:
        most, lines = self._distinct + self._unmerged, math.prod(self._layout.shape)
        require_memory(12 * lines + _BYTES_PER_ENTRY * most, f"{most:,} TOF bins with counts")

    def _of_view(self, view: int) -> Counted:
        """Merge a view's waiting keys with its earlier ones, which are then let go."""
        parts = [keys[starts[view] : starts[view + 1]] for keys, starts in self._waiting]
        keys, old = np.concatenate([self._nothing[0], *parts]), self._merged[view]
        self._merged[view] = self._nothing
        keys.sort()
        most = len(old[0]) + len(keys)
        new = np.empty(most, self._type), np.empty(most, np.uint32)
        length = merge_keys(old, keys, new)
        for array in new:
            array.resize(length, refcheck=False)
        return new

    def listed(self, sums: np.ndarray, threads: int) -> TofList:
        """Give the bins with counts, and add those to the flat sinogram `sums` unless it is empty.

        Call this once.
        """
        self._check_memory()
        layout, most, length = self._layout, self._distinct + self._unmerged, 0
        line: np.ndarray = np.empty(most, index_type(math.prod(layout.shape)))
        tof_bin, counts = np.empty(most, np.uint16), np.empty(most, np.float32)
        found: dict[int, Counted] = {}
        places: dict[int, slice] = {}

        def merge(views: range, n: int) -> None:
            found[views[n]] = self._of_view(views[n])

        def unpack(views: range, n: int) -> None:
            view = views[n]
            out = line[places[view]], tof_bin[places[view]], counts[places[view]]
            first_line = view * layout.bins * layout.planes
            unpack_keys(found.pop(view), first_line, self._tof_bins, out, sums)

        for first in range(0, layout.views, _VIEWS_AT_ONCE):
            views = range(layout.views)[first : first + _VIEWS_AT_ONCE]
            run_pieces(threads, len(views), partial(merge, views))
            for view in views:
                places[view] = slice(length, length := length + len(found[view][0]))
            run_pieces(threads, len(views), partial(unpack, views))
        self._waiting.clear()
        return TofList(line[:length], tof_bin[:length], counts[:length], threads)
