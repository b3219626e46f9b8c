"""Computes the fraction of each voxel that a solid fills.

Solids are defined in mm, in the scanner's frame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.grid import Grid, Triple

Pair = tuple[float, float]
Section = Sequence[float]
EVERY_SLICE = (-math.inf, math.inf)

_SAMPLES_PER_RADIUS = 12  # keeps volumes within a few tenths of a percent
_MOST_SAMPLES_PER_VOXEL = 16


@dataclass(frozen=True, eq=False)
class Patch:
    """A solid on a grid, stored only within a box of voxels around it.

    `box` holds the slices of the box along x, y and z. `fraction` has axes (x, y, z), and says how
    much of each voxel in the box is filled, from 0 to 1. All other voxels are empty.
    """

    box: tuple[slice, ...]
    fraction: np.ndarray


def prism(
    grid: Grid,
    distance_mm: Callable[[np.ndarray, np.ndarray], np.ndarray],
    centre_mm: Pair,
    reach_mm: Pair,
    z_mm: Pair = EVERY_SLICE,
) -> Patch:
    """Return the solid that has one cross-section all the way from z_mm[0] to z_mm[1].

    `distance_mm(x, y)` gives the signed distance from the outline of the cross-section, negative
    inside, with x and y measured from `centre_mm`. The outline must extend no further from there
    than `reach_mm` along x and y, or it is cut off.
    """
    across, down = (_Samples(grid, i, centre_mm[i], reach_mm[i], min(reach_mm)) for i in range(2))
    distance = distance_mm(across.offset_mm[:, None], down.offset_mm)
    area = _voxel_means(edge(distance, (across.step_mm + down.step_mm) / 2), across, down)
    along, thickness = _slices_between(grid, z_mm)
    return Patch((across.voxels, down.voxels, along), area[:, :, None] * thickness)


def cylinder(grid: Grid, centre_mm: Pair, radius_mm: float, z_mm: Pair = EVERY_SLICE) -> Patch:
    """Return a cylinder along z around the point (x, y), by default through every slice."""
    reach = (radius_mm, radius_mm)
    return prism(grid, lambda x, y: np.hypot(x, y) - radius_mm, centre_mm, reach, z_mm)


def ellipsoid(grid: Grid, centre_mm: Triple, radii_mm: Triple, tilt_deg: float = 0.0) -> Patch:
    """Return an ellipsoid with the semi-axes `radii_mm`, turned about z from +x towards +y."""
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    a, b, c = radii_mm
    reach = (math.hypot(a * cos, b * sin), math.hypot(a * sin, b * cos), c)
    finest = (min(a, b), min(a, b), c)
    samples = [_Samples(grid, i, centre_mm[i], reach[i], finest[i]) for i in range(3)]
    x, y, z = np.ix_(*(s.offset_mm for s in samples))
    u, v, w = (x * cos + y * sin) / a, (y * cos - x * sin) / b, z / c
    level = np.sqrt(u * u + v * v + w * w)
    dx, dy, dz = (s.step_mm for s in samples)
    change = np.sqrt(
        ((u * cos / a - v * sin / b) * dx) ** 2
        + ((u * sin / a + v * cos / b) * dy) ** 2
        + (w / c * dz) ** 2
    )
    inside = _within_unit_level(level, change)
    return Patch(tuple(s.voxels for s in samples), _voxel_means(inside, *samples))


def sphere(grid: Grid, centre_mm: Triple, radius_mm: float) -> Patch:
    """Return a sphere around the point (x, y, z)."""
    return ellipsoid(grid, centre_mm, (radius_mm, radius_mm, radius_mm))


def loft(grid: Grid, sections: Sequence[Section]) -> Patch:
    """Return a smooth solid that passes through elliptical cross-sections.

    Each section is (z, x, y, half-width along x, half-depth along y) in mm, and z must rise from
    one to the next.
    """
    from scipy.interpolate import PchipInterpolator

    table = np.array(sections, float)
    z_mm = (table[0, 0], table[-1, 0])
    along, thickness = _slices_between(grid, z_mm)
    curves = PchipInterpolator(table[:, 0], table[:, 1:])(np.clip(grid.axis_mm(2)[along], *z_mm))
    x, y, a, b = curves.astype(np.float32).T
    reach = np.abs(table[:, 1:3] - table[0, 1:3]).max(0) + table[:, 3:].max(0)
    across, down = (_Samples(grid, i, table[0, 1 + i], reach[i], min(reach)) for i in range(2))
    u = (across.offset_mm[:, None, None] + float(table[0, 1]) - x) / a
    v = (down.offset_mm[:, None] + float(table[0, 2]) - y) / b
    level = np.hypot(u, v)
    change = np.hypot(u * (across.step_mm / a), v * (down.step_mm / b))
    area = _voxel_means(_within_unit_level(level, change), across, down)
    return Patch((across.voxels, down.voxels, along), area * thickness)


def on_circle(radius_mm: float, angle_deg: float) -> Pair:
    """Return the point (x, y) in mm at an angle on a circle around the scanner's axis.

    The angle runs anticlockwise from +x as seen from the foot of the bed. Since y points down, 90
    degrees gives (0, -radius_mm).
    """
    angle = math.radians(angle_deg)
    return radius_mm * math.cos(angle), -radius_mm * math.sin(angle)


def edge(distance: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Return the fraction of a cell of this width that lies inside a shape.

    `distance` is that of the cell's centre from the outline, negative inside. The fraction is 0.5 -
    distance / width, clipped to between 0 and 1.
    """
    return np.clip(0.5 - distance / width, 0, 1).astype(np.float32, copy=False)


class _Samples:
    """Points along one axis, spread over the voxels within reach of a centre.

    They are close enough together to follow a curve of `radius_mm`.
    """

    def __init__(
        self, grid: Grid, axis: int, centre_mm: float, reach_mm: float, radius_mm: float
    ) -> None:
        voxel = grid.voxel_mm[axis]
        offsets = grid.axis_mm(axis) - centre_mm
        self.voxels = _span(np.abs(offsets) < reach_mm + voxel)
        wanted = math.ceil(_SAMPLES_PER_RADIUS * voxel / radius_mm)
        self.per_voxel = min(wanted, _MOST_SAMPLES_PER_VOXEL)
        self.step_mm = voxel / self.per_voxel
        within = (np.arange(self.per_voxel) - (self.per_voxel - 1) / 2) * self.step_mm
        self.offset_mm = (offsets[self.voxels, None] + within).ravel().astype(np.float32)


def _within_unit_level(level: np.ndarray, change: np.ndarray) -> np.ndarray:
    """An edge one sample wide at level 1; `change` is that of level**2 / 2 over one sample."""
    return edge((level - 1) * (level + 1e-6), change + 1e-9)  # both vanish at the centre


def _slices_between(grid: Grid, z_mm: Pair) -> tuple[slice, np.ndarray]:
    """The slices that meet a range of z, and the fraction of each that lies in it."""
    z, voxel = grid.axis_mm(2), grid.voxel_mm[2]
    length = np.minimum(z + voxel / 2, z_mm[1]) - np.maximum(z - voxel / 2, z_mm[0])
    along = _span(length > 0)
    return along, (length[along] / voxel).astype(np.float32)


def _span(chosen: np.ndarray) -> slice:
    indices = np.flatnonzero(chosen)
    return slice(indices[0], indices[-1] + 1) if indices.size else slice(0, 0)


def _voxel_means(values: np.ndarray, *samples: _Samples) -> np.ndarray:
    shape = [n for s in samples for n in (s.voxels.stop - s.voxels.start, s.per_voxel)]
    within = tuple(range(1, len(shape), 2))
    return values.reshape(*shape, *values.shape[len(samples) :]).mean(axis=within)
