"""Bins a list of coincidence events into the sinogram of a layout.

Detector d of a ring lies at (R sin a, -R cos a), with a = 2 pi d / detectors + the view offset.
Before mashing, view v and signed radial bin b join the two detectors

    v + b // 2   and   v - (b + 1) // 2 + detectors / 2.

The first lies towards +t, where t is the position along the line. So the ring difference is the
second ring minus the first, and a positive TOF bin is nearer to the first.
"""

import math

import numpy as np

from sdprecon.datasets.sparse_tof import TofList, index_type
from sdprecon.errors import InputError
from sdprecon.formats.arrays import StoredArray
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout
from sdprecon.system.resources import require_memory

_CHUNK = 2**20
_COLUMNS = "ring 1", "detector 1", "ring 2", "detector 2", "TOF bin"


def bin_events(
    stored: StoredArray, layout: Layout, tof_mashing: int
) -> tuple[np.ndarray, TofList | None, int]:
    """Count the events in each bin, and give the sinogram, the TOF list and the number left out.

    `stored` has a row for each event: ring 1, detector 1, ring 2, detector 2 and the TOF bin, which
    is needed only if the layout has TOF. Rings and detectors count from 0. The TOF bin is signed
    and unmashed, with 0 in the middle; `tof_mashing` of them make one bin of the layout.

    The sinogram is float32 (views, bins, planes), summed over TOF bins. The list is None if the
    layout has no TOF. Events outside the radial bins or the segments are left out, but a ring,
    detector or TOF bin that the scanner does not have raises an `InputError`.
    """
    if layout.bin_size_mm or layout.radial_offset_bins:
        raise InputError("events need a ring's own bins: no bin_size_mm or radial_offset_bins")
    if layout.scanner.detectors % (2 * layout.views):
        raise InputError("events need views that divide half of the detectors")
    widths = (5,) if layout.tof else (4, 5)
    if len(stored.shape) != 2 or stored.shape[1] not in widths:
        columns = ", ".join(_COLUMNS[: widths[0]])
        raise InputError(f"shape {stored.shape}; expected a row of {columns} for each event")
    count, lines = stored.shape[0], math.prod(layout.shape)
    require_memory(12 * lines + 40 * count, f"{count:,} events")
    tof_bins, table = layout.tof.bins if layout.tof else 1, plane_table(layout)
    keys, kept = np.empty(count, np.int64), 0
    for start in range(0, count, _CHUNK):
        rows = stored.read((slice(start, start + _CHUNK), slice(None)))
        columns_read = _checked(rows, start, layout, tof_bins * tof_mashing)
        found = _keys(columns_read, layout, table, tof_mashing)
        keys[kept : kept + len(found)] = found
        kept += len(found)
    keys = keys[:kept]
    keys.sort()
    firsts = np.flatnonzero(np.concatenate([[kept > 0], keys[1:] != keys[:-1]]))
    counts = np.diff(firsts, append=kept).astype(np.float32)
    keys = keys[firsts]
    line: np.ndarray = (keys // tof_bins).astype(index_type(lines))
    total = np.zeros(layout.shape, np.float32)
    np.add.at(total.reshape(-1), line, counts)
    listed = TofList(line, (keys % tof_bins).astype(np.uint16), counts) if layout.tof else None
    return total, listed, count - kept


def _checked(rows: np.ndarray, start: int, layout: Layout, tof_bins: int) -> list[np.ndarray]:
    ranges = [(0, layout.scanner.rings - 1), (0, layout.scanner.detectors - 1)] * 2
    ranges += [(-(tof_bins // 2), (tof_bins - 1) // 2)] if layout.tof else []
    columns = []
    for name, values, (low, high) in zip(_COLUMNS, rows.T, ranges, strict=False):
        good = (values >= low) & (values <= high)
        if values.dtype.kind == "f":
            good &= values == np.floor(values)
        if not good.all():
            row = int(good.argmin())
            raise InputError(
                f"event {start + row} (counted from 0): {name} is {values[row]}, "
                f"not a whole number in {low}..{high}"
            )
        columns.append(values.astype(np.int32))
    return columns


def _keys(columns: list[np.ndarray], layout: Layout, table: np.ndarray, mashing: int) -> np.ndarray:
    """Flat indices into (views, bins, planes, TOF bins) of the events that the layout covers."""
    ring1, detector1, ring2, detector2 = columns[:4]
    detectors, half = layout.scanner.detectors, layout.scanner.detectors // 2
    signed = (detector1 - detector2) % detectors - half
    view = (detector1 - signed // 2) % detectors
    # Views cover half a turn: the other half is the same lines with their ends swapped.
    swapped = view >= half
    radial = np.where(swapped, -signed, signed) + layout.bins // 2
    plane = table[np.where(swapped, ring2, ring1), np.where(swapped, ring1, ring2)]
    view = (view % half // layout.view_mashing).astype(np.int64)
    keys = (view * layout.bins + radial) * layout.planes + plane
    if layout.tof:
        unmashed = layout.tof.bins * mashing
        timing = columns[4] + unmashed // 2
        keys = keys * layout.tof.bins + np.where(swapped, unmashed - 1 - timing, timing) // mashing
    return keys[(radial >= 0) & (radial < layout.bins) & (plane >= 0)]
