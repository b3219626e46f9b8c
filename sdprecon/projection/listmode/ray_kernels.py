"""Helpers that sample the image along one ray, by the method of Joseph (1982).

The line is sampled where it crosses each plane of voxels along the axis that it follows most
closely, and each sample is interpolated between the four nearest voxels of that plane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper
from sdprecon.projection.tof_response import SIGMAS


class Lines(NamedTuple):
    """Line n runs from `points[first[n]]` to `points[second[n]]`, which are (x, y, z) in mm.

    `tof_offset_mm` is how far each event lies from its line's middle, towards the first point. It
    is empty without time of flight (TOF). The indices are int32, and the rest is float32.
    """

    points: np.ndarray
    first: np.ndarray
    second: np.ndarray
    tof_offset_mm: np.ndarray


class Volume(NamedTuple):
    """The padded image, and the response to TOF. Nothing matters beyond `radius_mm` of the axis.

    Voxel coordinates count from the border of zeros, so the image's first voxel is (1, 1, 1).
    """

    corner_mm: tuple[float, float, float]  # the centre of voxel (0, 0, 0)
    per_mm: tuple[float, float, float]
    shape: tuple[int, int, int]  # without the border
    strides: tuple[int, int]  # along x and y
    radius_mm: float
    sigma_mm: float
    peak: float  # the TOF weight at the event itself


class RaySamples(NamedTuple):
    """Sample k lies in the plane at `at` + k x `stride`, at u + k x du across and v + k x dv up.

    `across` and `up` are the strides of those two. The sample lies `from_mm` + k x `step_mm` beyond
    the event, or without TOF beyond the line's first point.
    """

    samples: int
    at: int
    stride: int
    across: int
    up: int
    u: float
    du: float
    v: float
    dv: float
    from_mm: float
    step_mm: float


@helper
def point(points: np.ndarray, n: int) -> tuple[float, float, float]:
    """Return row n of the points."""
    row = np.uintp(n)
    return np.float64(points[row, 0]), np.float64(points[row, 1]), np.float64(points[row, 2])


@helper
def _within(low: float, high: float, start: float, inverse: float, size: int) -> tuple[Any, Any]:
    """Clip the ray's parameter range to where one of its coordinates lies in 0..size + 1."""
    one, other = -start * inverse, (size + 1 - start) * inverse
    return max(low, min(one, other)), min(high, max(one, other))


@helper
def ray_between(p: Any, q: Any, volume: Volume, tof_offset_mm: float, has_tof: bool) -> RaySamples:
    """Return the samples of the ray from p to q. Its parameter runs from 0 at p to 1 at q."""
    dx, dy, dz = q[0] - p[0], q[1] - p[1], q[2] - p[2]
    flat = dx * dx + dy * dy
    length = math.sqrt(flat + dz * dz)
    low, high, event = 0.0, 1.0, 0.0
    if volume.radius_mm < np.inf and flat > 0:
        inverse = 1 / flat
        middle = -(p[0] * dx + p[1] * dy) * inverse
        miss = p[0] * dy - p[1] * dx
        half = math.sqrt(max(volume.radius_mm**2 - miss * miss * inverse, 0.0) * inverse)
        low, high = max(low, middle - half), min(high, middle + half)
    if has_tof:
        event = 0.5 - tof_offset_mm / length
        half = SIGMAS * volume.sigma_mm / length
        low, high = max(low, event - half), min(high, event + half)

    ox, oy, oz = volume.corner_mm
    sx, sy, sz = volume.per_mm
    nx, ny, nz = volume.shape
    x, y, z = (p[0] - ox) * sx, (p[1] - oy) * sy, (p[2] - oz) * sz
    # A coordinate that stays the same is given a slope too small to matter.
    ex, ey, ez = dx * sx + 1e-30, dy * sy + 1e-30, dz * sz + 1e-30
    ix, iy, iz = 1 / ex, 1 / ey, 1 / ez
    low, high = _within(low, high, x, ix, nx)
    low, high = _within(low, high, y, iy, ny)
    low, high = _within(low, high, z, iz, nz)

    wide, narrow = volume.strides
    # w is the axis that the ray follows most closely, and u and v are the other two.
    if abs(dz) > max(abs(dx), abs(dy)):
        w, ew, inverse, size = z, ez, iz, nz
        u, eu, v, ev = x, ex, y, ey
        strides = 1, wide, narrow
    elif abs(dx) > abs(dy):
        w, ew, inverse, size = x, ex, ix, nx
        u, eu, v, ev = y, ey, z, ez
        strides = wide, narrow, 1
    else:
        w, ew, inverse, size = y, ey, iy, ny
        u, eu, v, ev = x, ex, z, ez
        strides = narrow, wide, 1
    if not (low < high and length > 0):
        return RaySamples(0, 0, 0, 0, 1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    first = max(math.ceil(w + min(low * ew, high * ew)), 1)
    last = min(math.floor(w + max(low * ew, high * ew)), size)
    part = (first - w) * inverse
    return RaySamples(
        max(last + 1 - first, 0), first * strides[0], strides[0], strides[1], strides[2],
        u + part * eu, eu * inverse, v + part * ev, ev * inverse,
        (part - event) * length, inverse * length,
    )  # fmt: skip


@helper
def ray_of(lines: Lines, n: int, volume: Volume) -> RaySamples:
    """Return the samples of line n."""
    at, has_tof = np.uintp(n), len(lines.tof_offset_mm) > 0
    p, q = point(lines.points, lines.first[at]), point(lines.points, lines.second[at])
    return ray_between(p, q, volume, lines.tof_offset_mm[at] if has_tof else 0.0, has_tof)


@helper
def tof_weight(ray: RaySamples, k: Any, volume: Volume) -> Any:
    """Return the TOF weight of a sample, or a vector of them, over that at the event itself.

    It is the eighth power of a polynomial, which is the Gaussian within 1e-4 out to three sigmas.
    """
    scale = 0.25 / volume.sigma_mm
    x = k * (ray.step_mm * scale) + ray.from_mm * scale
    y = x * x
    eighth = 1 + y * (-0.999953 + y * (0.499204 + y * (-0.162318 + y * 0.031921)))
    quarter = eighth * eighth
    half = quarter * quarter
    return half * half


@helper
def sample(
    ray: RaySamples, k: int, volume: Volume, has_tof: bool
) -> tuple[int, float, float, float]:
    """Return a sample's nearest corner, its fractions across and up, and its weight."""
    u, v = ray.u + k * ray.du, ray.v + k * ray.dv
    at = ray.at + k * ray.stride + int(u) * ray.across + int(v) * ray.up
    weight = tof_weight(ray, k, volume) * volume.peak if has_tof else 1.0
    return at, u - int(u), v - int(v), weight * abs(ray.step_mm)


@helper
def sampled(image: np.ndarray, ray: RaySamples, k: int, volume: Volume, has_tof: bool) -> float:
    """Return what sample k adds to the line's integral."""
    at, u, v, weight = sample(ray, k, volume, has_tof)
    near = image[at] * (1 - v) + image[at + ray.up] * v
    far = image[at + ray.across] * (1 - v) + image[at + ray.across + ray.up] * v
    return (near + (far - near) * u) * weight
