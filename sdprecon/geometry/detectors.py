"""Which pairs of rings a sinogram's planes collect."""

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.system.resources import require_memory


def plane_table(layout: Layout) -> np.ndarray:
    """The plane of each (first ring, second ring), or -1."""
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
    """How many pairs of rings each plane collects."""
    table = plane_table(layout)
    return np.bincount(table[table >= 0], minlength=layout.planes)
