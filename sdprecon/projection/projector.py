"""Choosing the projector for a layout and a grid."""

import math

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import Projector
from sdprecon.projection.lines import LineProjector
from sdprecon.projection.strips import StripProjector


def make_projector(
    layout: Layout, grid: Grid, threads: int = 1, radius_mm: float = math.inf
) -> Projector:
    """The projector onto (views, bins, planes); for a TOF layout, summed over the TOF bins.

    `radius_mm` promises that only voxels this near the scanner's axis matter, which saves time.
    """
    if layout.scanner.rings == 1 and grid.shape[2] == 1 and layout.tof is None:
        return StripProjector(layout, grid)
    return LineProjector(layout, grid, threads, radius_mm)
