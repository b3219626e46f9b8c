"""Which pairs of detector rings are collected in each plane of a sinogram."""

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.system.resources import require_memory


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


def ring_pairs(layout: Layout) -> np.ndarray:
    """Return how many pairs of rings each plane collects, with shape (planes,)."""
    table = plane_table(layout)
    return np.bincount(table[table >= 0], minlength=layout.planes)
