"""TOF counts as a list of the bins that hold any."""

import math
from dataclasses import dataclass

import numpy as np

from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.projection.tof_bins import TofBins
from sdprecon.system.resources import require_memory

_BYTES_PER_ENTRY = 32  # the list itself and its working copies


@dataclass(frozen=True, eq=False)
class TofList:
    """Entries sorted by line, then TOF bin. `line` indexes a flattened sinogram."""

    line: np.ndarray
    tof_bin: np.ndarray
    counts: np.ndarray

    def bins(self, layout: Layout) -> TofBins:
        firsts = np.arange(layout.views * layout.bins + 1, dtype=self.line.dtype) * layout.planes
        starts = np.searchsorted(self.line, firsts).astype(np.int64)
        return TofBins(starts, (self.line % layout.planes).astype(np.uint16), self.tof_bin)

    def sample(self, term: Sinogram, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """A term's sum over TOF bins, and its value at each entry.

        A term without a TOF axis is spread evenly over the TOF bins.
        """
        total = term.block()
        values = total.reshape(-1)[self.line]
        if term.tof_bins == 1:
            values /= layout.tof.bins if layout.tof else 1
        for tof_bin in range(1, term.tof_bins):
            block, own = term.block(tof_bin), np.flatnonzero(self.tof_bin == tof_bin)
            values[own] = block.reshape(-1)[self.line[own]]
            total += block
        return total, values


def index_type(count: int) -> type:
    return np.int32 if count < 2**31 else np.int64


def sparse_counts(dense: Sinogram, layout: Layout) -> tuple[np.ndarray, TofList]:
    """The sum over TOF bins and the list, from one pass that holds one TOF bin at a time."""
    lines = math.prod(layout.shape)
    total = np.zeros(layout.shape, np.float32)
    found, entries = [], 0
    for tof_bin in range(dense.tof_bins):
        block = dense.block(tof_bin)
        hit: np.ndarray = np.flatnonzero(block > 0).astype(index_type(lines))
        entries += len(hit)
        require_memory(
            16 * lines + _BYTES_PER_ENTRY * entries,
            f"{dense.name}: {entries:,} TOF bins with counts",
        )
        found.append((hit, block.reshape(-1)[hit]))
        total += block

    # A counting sort: each line's entries are filled from its end, last TOF bin first.
    cursor: np.ndarray = np.zeros(lines, index_type(entries))
    for hit, _ in found:
        cursor[hit] += 1
    np.cumsum(cursor, out=cursor)
    listed = TofList(
        np.empty(entries, index_type(lines)),
        np.empty(entries, np.uint16),
        np.empty(entries, np.float32),
    )
    while found:
        hit, counts = found.pop()
        places = cursor[hit] - 1
        cursor[hit] = places
        listed.line[places], listed.tof_bin[places], listed.counts[places] = hit, len(found), counts
    return total, listed
