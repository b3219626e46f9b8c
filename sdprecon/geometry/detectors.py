"""Which detectors, and which pairs of rings, are collected in each bin of a sinogram.

Detector d of a ring lies at (R sin a, -R cos a), with a = 2 pi d / detectors + the view offset.
Before mashing, view v and signed radial bin b join the two detectors

    v + b // 2   and   v - (b + 1) // 2 + detectors / 2.

The first lies towards +t, where t is the position along the line. So the ring difference is the
second ring minus the first, and a positive TOF bin is nearer to the first.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner
from sdprecon.system.resources import require_memory


class Gaps(NamedTuple):
    """The places between blocks that count as detectors but hold no crystal.

    They are the first of every `across` detectors of a ring, and the last of every `axial` rings.
    With an `axial` of 0, no ring is a gap.
    """

    across: int
    axial: int = 0

    def live(self, scanner: Scanner) -> np.ndarray:
        """Return the mask of the real crystals, with shape (rings, detectors)."""
        rings = np.arange(1, scanner.rings + 1) % (self.axial or scanner.rings + 1) > 0
        return rings[:, None] & (np.arange(scanner.detectors) % self.across > 0)


class RingPairs(NamedTuple):
    """Each pair's `first` and `second` ring, sorted by plane, and where each plane `starts`."""

    first: np.ndarray
    second: np.ndarray
    starts: np.ndarray


def has_own_bins(layout: Layout) -> bool:
    """Tell whether each bin joins whole detectors, as `detector_pairs` takes it to."""
    moved = layout.bin_size_mm or layout.radial_offset_bins
    return not moved and 2 * layout.views <= layout.scanner.detectors


def detector_pairs(layout: Layout) -> np.ndarray:
    """Return the two detectors of each unmashed view and bin: (2, detectors / 2, bins)."""
    detectors = layout.scanner.detectors
    view, signed = np.arange(detectors // 2)[:, None], np.arange(layout.bins) - layout.bins // 2
    return np.stack([view + signed // 2, view - (signed + 1) // 2 + detectors // 2]) % detectors


def crystal_positions(scanner: Scanner, crystals: np.ndarray) -> np.ndarray:
    """Return x, y and z in mm, as a new second axis, for crystals ring x detectors + detector."""
    ring, detector = np.divmod(crystals, scanner.detectors)
    angles = 2 * np.pi * np.arange(scanner.detectors) / scanner.detectors
    angles += np.radians(scanner.view_offset_deg)
    x, y = scanner.radius_mm * np.sin(angles), -scanner.radius_mm * np.cos(angles)
    z = (ring - (scanner.rings - 1) / 2) * scanner.ring_pitch_mm
    return np.stack([x[detector], y[detector], z], axis=1)


def merged_views(count: int, views: int) -> np.ndarray:
    """Return the view, of `views`, that collects each of `count` finer ones."""
    return np.arange(count) * views // count


def plane_table(layout: Layout) -> np.ndarray:
    """Return the sinogram plane that collects each pair of rings, or -1 where none does.

    The table has shape (rings, rings) and is indexed by [first ring, second ring]. The ring
    difference is second minus first.
    """
    rings = layout.scanner.rings
    require_memory(48 * rings**2, f"a table of {rings} by {rings} rings")
    first, second = np.indices((rings, rings))
    table, start = np.full((rings, rings), -1), 0
    for segment in layout.segments:
        half_pitches = first + second - (rings - 1) + (segment.planes - 1) * segment.step // 2
        plane, between = np.divmod(half_pitches, segment.step)
        inside = (segment.lowest <= second - first) & (second - first <= segment.highest)
        inside &= (between == 0) & (plane >= 0) & (plane < segment.planes)
        table[inside] = start + plane[inside]
        start += segment.planes
    return table


def pairs_by_plane(layout: Layout) -> RingPairs:
    """Return the pairs of rings that the layout collects, one plane after another."""
    table = plane_table(layout)
    first, second = np.nonzero(table >= 0)
    order = np.argsort(planes := table[first, second], kind="stable")
    starts = np.searchsorted(planes[order], np.arange(layout.planes + 1))
    return RingPairs(first[order], second[order], starts)


def ring_pairs(layout: Layout) -> np.ndarray:
    """Return how many pairs of rings each plane collects, with shape (planes,)."""
    table = plane_table(layout)
    return np.bincount(table[table >= 0], minlength=layout.planes)
