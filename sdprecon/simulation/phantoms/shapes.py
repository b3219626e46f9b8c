"""Solids defined in mm, as the fraction of each voxel that they fill."""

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
    """The filled `fraction` (x, y, z) of the voxels in `box`; the others are empty."""

    box: tuple[slice, ...]
    fraction: np.ndarray


def prism(
    grid: Grid,
    distance_mm: Callable[[np.ndarray, np.ndarray], np.ndarray],
    centre_mm: Pair,
    reach_mm: Pair,
    z_mm: Pair = EVERY_SLICE,
) -> Patch:
    """A cross-section extruded from z_mm[0] to z_mm[1].

    `distance_mm(x, y)` is the signed distance from its outline, negative inside, with x and y
    measured from `centre_mm`. It extends no further than `reach_mm` from there.
    """
    across, down = (_Samples(grid, i, centre_mm[i], reach_mm[i], min(reach_mm)) for i in range(2))
    distance = distance_mm(across.offset_mm[:, None], down.offset_mm)
    area = _voxel_means(edge(distance, (across.step_mm + down.step_mm) / 2), across, down)
    along, thickness = _slices_between(grid, z_mm)
    return Patch((across.voxels, down.voxels, along), area[:, :, None] * thickness)


def cylinder(grid: Grid, centre_mm: Pair, radius_mm: float, z_mm: Pair = EVERY_SLICE) -> Patch:
    """A cylinder along z."""
    reach = (radius_mm, radius_mm)
    return prism(grid, lambda x, y: np.hypot(x, y) - radius_mm, centre_mm, reach, z_mm)


def ellipsoid(grid: Grid, centre_mm: Triple, radii_mm: Triple, tilt_deg: float = 0.0) -> Patch:
    """An ellipsoid, turned about z from +x towards +y."""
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
    return ellipsoid(grid, centre_mm, (radius_mm, radius_mm, radius_mm))


def loft(grid: Grid, sections: Sequence[Section]) -> Patch:
    """A smooth solid through elliptical sections (z, x, y, half-width, half-depth), z rising."""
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
    """(x, y) at an angle anticlockwise from +x as seen from the foot of the bed (y is down)."""
    angle = math.radians(angle_deg)
    return radius_mm * math.cos(angle), -radius_mm * math.sin(angle)


def edge(distance: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """The part of a cell of this width that lies inside, given its centre's signed distance."""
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
