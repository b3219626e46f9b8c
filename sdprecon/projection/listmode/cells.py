"""Finds the sinogram cell of a cylinder that lies nearest to each of a list of lines."""

from typing import NamedTuple

import numpy as np

from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout
from sdprecon.projection.listmode.cell_kernels import Cylinder, add_to_cells, find_cells
from sdprecon.projection.listmode.ray_kernels import Lines


class CellIndices(NamedTuple):
    """Each line's index in the flat sinogram, and with TOF its event's position t in mm.

    A line that the cylinder does not measure has the nearest cell, and is not `inside`.
    """

    cells: np.ndarray
    inside: np.ndarray
    t_mm: np.ndarray

    def add(self, sinogram: np.ndarray, values: np.ndarray) -> None:
        """Add the float32 values of the lines that are inside to a C-ordered sinogram."""
        add_to_cells(sinogram.reshape(-1), self.cells, self.inside, values)


class CellIndexer:
    """Finds `CellIndices` in a layout that has evenly spaced bins and every pair of rings."""

    def __init__(self, layout: Layout) -> None:
        scanner, table = layout.scanner, plane_table(layout).astype(np.int64)
        if layout.bin_size_mm is None or table.min() < 0:
            raise ValueError("the layout lacks even bins, or some pairs of rings")
        self._cylinder = Cylinder(
            float(scanner.radius_mm), layout.views, layout.bins, float(layout.bin_size_mm),
            float(scanner.ring_pitch_mm), table, layout.planes,
        )  # fmt: skip

    def __call__(self, lines: Lines) -> CellIndices:
        count = len(lines.first)
        indices = CellIndices(
            np.empty(count, np.int32), np.empty(count, bool), np.empty_like(lines.tof_offset_mm)
        )
        find_cells(*indices, lines, self._cylinder)
        return indices
