"""Bins events that name their two crystals, numbered as `geometry.detectors` describes."""

import numpy as np

from sdprecon.datasets.events.histogram import Binned, Histogram, in_pieces, left_out_doubts
from sdprecon.datasets.events.kernels import Ring, crystal_keys
from sdprecon.errors import InputError
from sdprecon.formats.arrays import StoredArray
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout

_PIECE = 2**18
_COLUMNS = "ring 1", "detector 1", "ring 2", "detector 2", "TOF bin"


class CrystalHistogram(Histogram):
    """A histogram that takes pairs of crystals. `tof_mashing` of their TOF bins make one."""

    def __init__(self, layout: Layout, tof_mashing: int = 1) -> None:
        if layout.bin_size_mm or layout.radial_offset_bins:
            raise InputError("events need a ring's own bins: no bin_size_mm or radial_offset_bins")
        if layout.scanner.detectors % (2 * layout.views):
            raise InputError("events need views that divide half of the detectors")
        super().__init__(layout)
        timing = (layout.tof.bins, tof_mashing) if layout.tof else (1, 1)
        sizes = layout.scanner.detectors, layout.view_mashing, layout.bins, layout.planes
        self._ring = Ring(*sizes, *timing, plane_table(layout))

    def add_crystals(self, events: np.ndarray) -> None:
        """Count the columns of an int32 (5, events) array, as `crystal_keys` takes it."""
        keys = np.empty(events.shape[1], np.int64)
        self.add(keys[: crystal_keys(np.ascontiguousarray(events), self._ring, keys)])


def bin_array(
    stored: StoredArray, layout: Layout, tof_mashing: int, threads: int, doubts: list[str]
) -> Binned:
    """Count the events of an array, and say in `doubts` how many the layout does not cover.

    `stored` has a row for each event: ring 1, detector 1, ring 2, detector 2 and the TOF bin, which
    is needed only if the layout has TOF. Rings and detectors count from 0. The TOF bin is signed
    and unmashed, with 0 in the middle; `tof_mashing` of them make one bin of the layout. A ring,
    detector or TOF bin that the scanner does not have raises an `InputError`.
    """
    histogram = CrystalHistogram(layout, tof_mashing)
    widths = (5,) if layout.tof else (4, 5)
    if len(stored.shape) != 2 or stored.shape[1] not in widths:
        columns = ", ".join(_COLUMNS[: widths[0]])
        raise InputError(f"shape {stored.shape}; expected a row of {columns} for each event")
    tof_bins = layout.tof.bins * tof_mashing if layout.tof else 1

    def work(piece: tuple[int, np.ndarray]) -> None:
        histogram.add_crystals(_checked(*piece, layout, tof_bins))

    starts = range(0, stored.shape[0], _PIECE)
    pieces = ((start, stored.read((slice(start, start + _PIECE), slice(None)))) for start in starts)
    in_pieces(pieces, len(starts), work, threads)
    doubts += left_out_doubts(histogram.total, stored.shape[0], "the radial bins or the segments")
    return Binned(*histogram.finish(threads))


def _checked(start: int, rows: np.ndarray, layout: Layout, tof_bins: int) -> np.ndarray:
    ranges = [(0, layout.scanner.rings - 1), (0, layout.scanner.detectors - 1)] * 2
    ranges += [(-(tof_bins // 2), (tof_bins - 1) // 2)] if layout.tof else []
    events = np.zeros((len(_COLUMNS), len(rows)), np.int32)
    for column, (low, high) in enumerate(ranges):
        values = np.ascontiguousarray(rows[:, column])
        good = (values >= low) & (values <= high)
        if values.dtype.kind == "f":
            good &= values == np.floor(values)
        if not good.all():
            row = int(good.argmin())
            raise InputError(
                f"event {start + row} (counted from 0): {_COLUMNS[column]} is {values[row]}, "
                f"not a whole number in {low}..{high}"
            )
        events[column] = values
        events[column] -= low
    return events
