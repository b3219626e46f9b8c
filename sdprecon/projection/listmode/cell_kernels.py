"""Kernels that find the cell of a cylinder's sinogram that lies nearest to a line."""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.projection.listmode.ray_kernels import Lines, point


class Cylinder(NamedTuple):
    """A layout with evenly spaced bins. `planes[a, b]` is the plane between rings a and b."""

    radius_mm: float
    views: int
    bins: int
    bin_mm: float
    pitch_mm: float
    planes: np.ndarray
    plane_count: int


@helper
def view_of(dx: float, dy: float, views: int) -> tuple[int, float]:
    """Return a direction's view, and 1 if t grows along the direction or else -1."""
    turns = math.floor(math.atan2(dx, -dy) / math.pi * views + 0.5)
    return turns % views, 1.0 if 0 <= turns < views else -1.0


@kernel
def find_cells(
    cells: np.ndarray, inside: np.ndarray, t_mm: np.ndarray, lines: Lines, cylinder: Cylinder
) -> None:
    """Fill in each line's index in the flat sinogram, and whether it lies `inside` that cell.

    With TOF, `t_mm` gets the event's position t along the cell's line.
    """
    rings, last = len(cylinder.planes), (np.nan, np.nan, np.nan, np.nan)
    path, outside, wall, other_wall, middle, signed = 0, False, 0.0, 0.0, 0.0, 0.0
    for n in range(np.uintp(len(cells))):
        p, q = point(lines.points, lines.first[n]), point(lines.points, lines.second[n])
        if (p[0], p[1], q[0], q[1]) != last:  # lines between two columns come together
            last = p[0], p[1], q[0], q[1]
            dx, dy = q[0] - p[0], q[1] - p[1]
            view, sign = view_of(dx, dy, cylinder.views)
            signed = sign * max(math.hypot(dx, dy), 1e-6)
            s, t = (p[1] * dx - p[0] * dy) / signed, (p[0] * dx + p[1] * dy) / signed
            half = math.sqrt(max(cylinder.radius_mm**2 - s * s, 0.0))
            place = math.floor(s / cylinder.bin_mm + 0.5) + cylinder.bins // 2
            radial = min(max(place, 0), cylinder.bins - 1)
            path = view * cylinder.bins + radial
            outside = radial != place
            middle = t + signed / 2
            wall, other_wall = (half - t) / signed, (-half - t) / signed
        z, dz = p[2] / cylinder.pitch_mm + rings / 2, (q[2] - p[2]) / cylinder.pitch_mm
        one, other = z + wall * dz, z + other_wall * dz
        a, b = min(max(one, 0.0), rings - 0.5), min(max(other, 0.0), rings - 0.5)
        cells[n] = path * cylinder.plane_count + cylinder.planes[np.uintp(a), np.uintp(b)]
        inside[n] = not outside and abs(a - one) + abs(b - other) < 1
        if len(t_mm):
            t_mm[n] = middle - lines.tof_offset_mm[n] * signed / math.hypot(signed, q[2] - p[2])


@kernel
def add_to_cells(
    sinogram: np.ndarray, cells: np.ndarray, inside: np.ndarray, values: np.ndarray
) -> None:
    """Add the values of the lines that lie inside their cells to the flat sinogram."""
    for n in range(np.uintp(len(cells))):
        sinogram[np.uintp(cells[n])] += values[n] * inside[n]
