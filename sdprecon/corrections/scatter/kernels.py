"""Kernels of the single-scatter simulation, and of the passes over sparse TOF bins.

The simulation has two steps. `trace_rays` follows the ray from each scatter point to each detector.
`join_rays` then joins the two rays of every line, which costs no more walking through the object.

Emission along a ray is kept in channels. With TOF, a channel is one step of the distance from the
scatter point. Without, the channels are the three axial parts of the object: before the rings,
within them and after them.
"""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, add_to, load

X, Y, Z, MU_INTEGRAL, GAIN, HALF_STEPS, USED = range(7)  # what is kept of each ray
RAY_VALUES = 8
_ONE = np.float32(1)


class Body(NamedTuple):
    """The object, with a border of zeros. Lengths are in mm."""

    values: np.ndarray  # (x, y, z, 2) attenuation per mm, and activity
    first: np.ndarray  # (3,) the centre of the first voxel
    voxel: np.ndarray  # (3,)
    step: float
    half_length: float  # emission beyond this |z| lies outside the rings


class Rays(NamedTuple):
    """The rays from some scatter points to all detectors."""

    values: np.ndarray  # (points, detectors, RAY_VALUES)
    emission: np.ndarray  # (points, detectors, channels) line integrals of the activity
    has_tof: bool


class Angles(NamedTuple):
    """Tables over 1 - cosine of the scattering angle, in steps of 1 / `per_unit`.

    They end where the window accepts next to nothing.
    """

    weight: np.ndarray  # the density of directions times the acceptance
    excess: np.ndarray  # the attenuation ratio - 1
    per_unit: np.float32


@helper
def _sample(values: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
    """Both of the body's values, interpolated at a place that is given in voxels."""
    i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
    fx, fy, fz = np.float32(x - i), np.float32(y - j), np.float32(z - k)
    above, mu, activity = k + np.uint32(1), np.float32(0), np.float32(0)
    for a, wx in ((i, _ONE - fx), (np.uint32(i + 1), fx)):
        for b, wy in ((j, _ONE - fy), (np.uint32(j + 1), fy)):
            lower, upper = wx * wy * (_ONE - fz), wx * wy * fz
            mu += lower * values[a, b, k, 0] + upper * values[a, b, above, 0]
            activity += lower * values[a, b, k, 1] + upper * values[a, b, above, 1]
    return mu, activity  # type: ignore[return-value]


@helper
def _room(place: float, move: float, size: int) -> float:
    """How many moves lead from a place to the last voxel centre along one axis."""
    return ((size - 1.001 - place) if move > 0 else place - 0.001) / max(abs(move), 1e-9)


@kernel
def trace_rays(
    rays: Rays, body: Body, points: np.ndarray, detectors: np.ndarray, start: int, stop: int
) -> None:
    """Fill in the rays of `points[start:stop]`. A point is (x, y, z, attenuation x volume).

    A ray's gain is sqrt(attenuation x volume) x cos(angle to the detector's normal) / distance^2
    x exp(-MU_INTEGRAL), which is the integral of the attenuation at 511 keV.
    """
    nx, ny, nz, _ = body.values.shape
    channels, step = rays.emission.shape[2], body.step
    for point in range(start, stop):
        px, py, pz = points[point, 0], points[point, 1], points[point, 2]
        x, y = (px - body.first[0]) / body.voxel[0], (py - body.first[1]) / body.voxel[1]
        z = (pz - body.first[2]) / body.voxel[2]
        for detector in range(len(detectors)):
            ex, ey = detectors[detector, 0], detectors[detector, 1]
            ux, uy, uz = ex - px, ey - py, detectors[detector, 2] - pz
            distance = math.sqrt(ux * ux + uy * uy + uz * uz)
            ux, uy, uz = ux / distance, uy / distance, uz / distance
            dx, dy = ux * step / body.voxel[0], uy * step / body.voxel[1]
            dz = uz * step / body.voxel[2]
            room = min(_room(x, dx, nx), _room(y, dy, ny), _room(z, dz, nz), distance / step)
            steps, mu_integral = int(room + 0.5), 0.0
            emission = rays.emission[point, detector]
            for channel in range(channels):
                emission[channel] = 0
            for n in range(steps):
                gone = n + 0.5
                mu, activity = _sample(body.values, x + gone * dx, y + gone * dy, z + gone * dz)
                height = pz + gone * step * uz
                part = int(height > -body.half_length) + int(height > body.half_length)
                emission[n if rays.has_tof else part] += activity * step
                mu_integral += mu * step
            facing = (ux * ex + uy * ey) / math.sqrt(ex * ex + ey * ey)
            ray = rays.values[point, detector]
            ray[X], ray[Y], ray[Z], ray[MU_INTEGRAL] = ux, uy, uz, mu_integral
            ray[GAIN] = math.sqrt(points[point, 3]) * facing * math.exp(-mu_integral) / distance**2
            ray[HALF_STEPS], ray[USED] = distance / (2 * step), steps


@helper
def _transmission(mu_integral: float) -> float:
    """exp(-mu_integral), by four terms of the series: within 0.4 % up to an integral of 1."""
    x = mu_integral
    inner = np.float32(1 / 6) + x * np.float32(1 / 24)
    return _ONE / (_ONE + x * (_ONE + x * (np.float32(0.5) + x * inner)))  # type: ignore[return-value]


@kernel
def join_rays(out: np.ndarray, rays: Rays, points: int, ends: np.ndarray, angles: Angles) -> None:
    """Add the scatter from the first `points` points to the lines between the detectors `ends`.

    `out` has shape (lines, 2, width). Without TOF, side 0 takes the scatter, and side 1 the same
    weighted by the two rays' MU_INTEGRAL.

    With TOF, side 0 takes the emission on the ray to the first detector, whose photon arrives
    unscattered, and side 1 that on the other ray. The channels are moved by half the difference of
    the rays' lengths. So channel c is centred (c - (width - channels) / 2 + 1/2) steps from the
    line's middle, towards that side's detector.
    """
    _, detectors, channels = rays.emission.shape
    width = out.shape[2]
    middle, last = (width - channels) // 2, np.float32(len(angles.weight) - 1)
    for point in range(points):
        ray = rays.values[point]
        for line in range(len(ends)):
            a, b = ends[line, 0], ends[line, 1]
            turn = _ONE + ray[a, X] * ray[b, X] + ray[a, Y] * ray[b, Y] + ray[a, Z] * ray[b, Z]
            place = turn * angles.per_unit + np.float32(0.5)
            if not place < last:
                continue
            weight = angles.weight[np.uint32(place)] * ray[a, GAIN] * ray[b, GAIN]
            excess = angles.excess[np.uint32(place)]
            first = weight * _transmission(excess * ray[b, MU_INTEGRAL])
            second = weight * _transmission(excess * ray[a, MU_INTEGRAL])
            from_a, from_b = (point * detectors + a) * channels, (point * detectors + b) * channels
            to = 2 * line * width
            if not rays.has_tof:
                both = load(rays.emission, from_a) * first + load(rays.emission, from_b) * second
                add_to(out, to, both)
                add_to(out, to + width, both * (ray[a, MU_INTEGRAL] + ray[b, MU_INTEGRAL]))
                continue
            shift = int(ray[b, HALF_STEPS] - ray[a, HALF_STEPS] + np.float32(middle + 0.5))
            for n in range(0, int(ray[a, USED]), LANES):
                add_to(out, to + shift + n, load(rays.emission, from_a + n) * first)
            to += width + 2 * middle - shift
            for n in range(0, int(ray[b, USED]), LANES):
                add_to(out, to + n, load(rays.emission, from_b + n) * second)


class Mixes(NamedTuple):
    """A matrix with few weights in each row, as the columns and weights of each row."""

    columns: np.ndarray  # (rows, taps) uint32
    weights: np.ndarray  # (rows, taps) float32


@kernel
def share_among_tof_bins(
    out: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    view: int,
    lines: np.ndarray,
    profiles: np.ndarray,
    planes: Mixes,
) -> None:
    """Give each sparse TOF bin of one view its share of the (bins, planes) values in `lines`.

    `profiles` is (bins, pairs of node rings, TOF bins), and `planes` mixes those pairs.
    """
    starts, plane_of, tof_bin_of = entries
    bins = len(lines)
    for radial in range(bins):
        profile = profiles[radial]
        for entry in range(starts[view * bins + radial], starts[view * bins + radial + 1]):
            at = np.uint64(entry)
            plane, tof_bin, share = plane_of[at], tof_bin_of[at], np.float32(0)
            for tap in range(planes.columns.shape[1]):
                share += planes.weights[plane, tap] * profile[planes.columns[plane, tap], tof_bin]
            out[at] = share * lines[radial, plane]
