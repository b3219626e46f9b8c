"""Turns the sinogram of a ring scanner back into the list of events that the scanner would write.

A row holds ring 1, detector 1, ring 2, detector 2 and, with TOF, the signed TOF bin.
"""

import numpy as np

from sdprecon.geometry.detectors import detector_pairs, has_own_bins, pairs_by_plane, ring_pairs
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement

_PIECE = 2**20


def has_rows(layout: Layout) -> bool:
    """Tell whether every bin of the layout collects whole pairs of a ring's detectors."""
    scanner = layout.scanner
    if layout.crystals or not np.isfinite(scanner.radius_mm) or not has_own_bins(layout):
        return False
    return scanner.detectors % (2 * layout.views) == 0 and bool(ring_pairs(layout).all())


def prompt_rows(data: Measurement, random: np.random.Generator) -> np.ndarray:
    """Return a row for each of the counts, which must be whole numbers, in a random order."""
    layout, tof = data.layout, data.tof
    if tof and layout.tof:
        paths = np.repeat(np.arange(layout.views * layout.bins), np.diff(tof.bins.starts))
        cells = (paths * layout.planes + tof.bins.plane) * layout.tof.bins + tof.bins.tof_bin
        counts = tof.counts
    else:
        cells = np.flatnonzero(data.counts)
        counts = data.counts.ravel()[cells]
    cells = np.repeat(cells, counts.astype(np.int64))
    random.shuffle(cells)
    return _rows(cells, layout, random)


def random_rows(layout: Layout, count: int, random: np.random.Generator) -> np.ndarray:
    """Return the rows of random coincidences, which are as likely in every line and TOF bin."""
    pairs, tof_bins = ring_pairs(layout), layout.tof.bins if layout.tof else 1
    plane = random.choice(layout.planes, count, p=pairs / pairs.sum())
    line = random.integers(layout.views * layout.bins, size=count) * layout.planes + plane
    return _rows(line * tof_bins + random.integers(tof_bins, size=count), layout, random)


def _rows(cells: np.ndarray, layout: Layout, random: np.random.Generator) -> np.ndarray:
    """`cells` index the flat (view, bin, plane, TOF bin). Each takes any one of its bin's lines."""
    detectors, rings = detector_pairs(layout), pairs_by_plane(layout)
    tof_bins, mashing = layout.tof.bins if layout.tof else 1, layout.view_mashing
    small = max(layout.scanner.detectors, layout.scanner.rings, tof_bins) < 2**15
    rows = np.empty((len(cells), 5 if layout.tof else 4), np.int16 if small else np.int32)
    for first in range(0, len(cells), _PIECE):
        part = slice(first, first + _PIECE)
        view, radial, plane, tof_bin = np.unravel_index(cells[part], (*layout.shape, tof_bins))
        one, other = detectors[:, view * mashing + random.integers(mashing, size=len(view)), radial]
        pair = random.integers(rings.starts[plane], rings.starts[plane + 1])
        columns = rings.first[pair], one, rings.second[pair], other, tof_bin - tof_bins // 2
        rows[part] = np.column_stack(columns[: rows.shape[1]])
    return rows
