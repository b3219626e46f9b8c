"""Holds time-of-flight (TOF) counts as a list of only the bins that have any."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdprecon.compute.simd import kernel_ready
from sdprecon.compute.threads import run_ranges
from sdprecon.datasets.events.kernels import planes_of_lines, take_lines
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import Values
from sdprecon.projection.tof_bins import TofBins
from sdprecon.system.resources import require_memory

_BYTES_PER_ENTRY = 32  # the list itself and its working copies


@dataclass(frozen=True, eq=False)
class TofList:
    """The TOF bins that hold counts, as three arrays with one element for each entry.

    `line` is an index into a flattened (views, bins, planes) sinogram, `tof_bin` is uint16 and
    counts from 0, and `counts` is float32. The entries are sorted by line, then by TOF bin.
    """

    line: np.ndarray
    tof_bin: np.ndarray
    counts: np.ndarray
    threads: int = 1

    def bins(self, layout: Layout) -> TofBins:
        """Give the entries' places as `TofBins`, the form that the TOF projector takes."""
        firsts = np.arange(layout.views * layout.bins + 1, dtype=self.line.dtype) * layout.planes
        starts = np.searchsorted(self.line, firsts).astype(np.int64)
        plane = np.empty(len(self.line), np.uint16)

        def work(start: int, stop: int) -> None:
            planes_of_lines(self.line[start:stop], layout.planes, plane[start:stop])

        run_ranges(self.threads, len(plane), work)
        return TofBins(starts, plane, self.tof_bin)

    def of_lines(self, sinogram: Values, divisor: float = 1) -> np.ndarray:
        """Give each entry the value of its line in a sinogram, over `divisor`."""
        if not isinstance(sinogram, np.ndarray):
            return sinogram.at(self.line) / np.float32(divisor)
        flat, values = kernel_ready(sinogram).ravel(), np.empty(len(self.line), np.float32)

        def work(start: int, stop: int) -> None:
            take_lines(flat, self.line[start:stop], np.float32(divisor), values[start:stop])

        run_ranges(self.threads, len(values), work)
        return values

    def sample(self, term: Sinogram, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Give a term's sum over TOF bins, as (views, bins, planes), and its value at each entry.

        A term without a TOF axis is taken as each line's total, and is spread evenly over the TOF
        bins. So this suits terms that add to the mean, and not factors.
        """
        total = term.block()
        values = self.of_lines(total, layout.tof.bins if layout.tof and term.tof_bins == 1 else 1)
        for tof_bin in range(1, term.tof_bins):
            block, own = term.block(tof_bin), np.flatnonzero(self.tof_bin == tof_bin)
            values[own] = block.reshape(-1)[self.line[own]]
            total += block
        return total, values


class Binned(NamedTuple):
    """The float32 (views, bins, planes) `counts`, summed over any TOF bins, and those bins."""

    counts: Values
    tof: TofList | None = None


def index_type(count: int) -> type:
    """Give int32 if it can hold numbers up to `count`, and otherwise int64."""
    return np.int32 if count < 2**31 else np.int64


def sparse_counts(dense: Sinogram, layout: Layout) -> Binned:
    """Give the sum of dense counts over TOF bins, and the list of the bins that hold counts.

    The sum is float32 (views, bins, planes). The data is read once, one TOF bin at a time, so the
    dense array need not fit in memory.
    """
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
    sparse = TofList(
        np.empty(entries, index_type(lines)),
        np.empty(entries, np.uint16),
        np.empty(entries, np.float32),
    )
    while found:
        hit, counts = found.pop()
        places = cursor[hit] - 1
        cursor[hit] = places
        sparse.line[places], sparse.tof_bin[places], sparse.counts[places] = hit, len(found), counts
    return Binned(total, sparse)
