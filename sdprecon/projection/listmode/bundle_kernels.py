"""Helpers that project a bundle: lines whose ends differ only in z, and that have no TOF.

Most scanners stand their crystals in columns, and all lines between two columns cross the same
voxel columns. Let F(k, j) be slice j of the image where they cross plane k. A line at the height
z + a k sums F, interpolated between slices. That sum would be linear in z and a if the line kept to
its first two slices. Each slice that it crosses, at k = c, bends it by |a| times the sum over k > c
of (k - c) times the second difference of F in j. So with that table a line costs one step for each
slice that it crosses. The result is that of `line_kernels`, apart from rounding.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper
from sdprecon.projection.listmode.ray_kernels import (
    Lines,
    RaySamples,
    Volume,
    point,
    ray_between,
)


class Slab(NamedTuple):
    """One thread's float64 tables. Their slices reach all points, and `below` lie under the image.

    `bends` has a row for each plane, and one more. `sums` has the rows sum(F) and sum(k F).
    """

    bends: np.ndarray
    sums: np.ndarray
    below: int


@helper
def bundle_end(lines: Lines, start: int, stop: int) -> Any:
    """Return the end of the bundle that begins with line `start`. A steep line ends it."""
    p, q = point(lines.points, lines.first[start]), point(lines.points, lines.second[start])
    longest = max(abs(q[0] - p[0]), abs(q[1] - p[1]))
    for n in range(np.uintp(start), np.uintp(stop)):
        a, b = point(lines.points, lines.first[n]), point(lines.points, lines.second[n])
        if not ((a[:2] == p[:2]) & (b[:2] == q[:2]) & (abs(b[2] - a[2]) < longest)):
            return np.intp(n)
    return stop


@helper
def _flat_ray(lines: Lines, n: int, volume: Volume) -> tuple[RaySamples, float]:
    """The samples of a transaxial ray between the bundle's ends, and 1 / its length in mm."""
    p, q = point(lines.points, lines.first[n]), point(lines.points, lines.second[n])
    z_mm = volume.corner_mm[2] + 1 / volume.per_mm[2]
    ray = ray_between((p[0], p[1], z_mm), (q[0], q[1], z_mm), volume, 0.0, False)
    return ray, 1 / math.hypot(q[0] - p[0], q[1] - p[1])


@helper
def _column(flat_ray: RaySamples, k: int) -> tuple[Any, Any, float]:
    """Where the two columns of voxels beside the ray begin in plane k, and the second's share."""
    u = flat_ray.u + k * flat_ray.du
    near = flat_ray.at + k * flat_ray.stride + int(u) * flat_ray.across
    return np.uintp(near), np.uintp(near + flat_ray.across), u - int(u)


@helper
def _axial_profile(
    lines: Lines, n: int, volume: Volume, slab: Slab, flat_ray: RaySamples, per_mm: float
) -> tuple[float, float, float]:
    """A line's height in the slab at the first plane, its rise for each plane, and its weight."""
    start = np.float64(lines.points[np.uintp(lines.first[np.uintp(n)]), 2])
    rise = (lines.points[np.uintp(lines.second[np.uintp(n)]), 2] - start) * per_mm
    height = (start + rise * flat_ray.from_mm - volume.corner_mm[2]) * volume.per_mm[2] + slab.below
    slope = rise * flat_ray.step_mm * volume.per_mm[2]
    return height, slope, abs(flat_ray.step_mm) * math.sqrt(1 + rise * rise)


@helper
def _crossings(height: float, slope: float, planes: int) -> tuple[int, int, float, float]:
    """The range of slices that a line crosses, the k of the first crossing, and their spacing."""
    start, end = int(height), int(height + slope * (planes - 1))
    first, apart = min(start, end) + 1, 1 / slope if start != end else 0.0
    return first, max(start, end) + 1, (first - height) * apart, apart


@helper
def project_bundle(
    out: np.ndarray, to: int, image: np.ndarray, lines: Lines, start: int, stop: int,
    volume: Volume, slab: Slab,
) -> None:  # fmt: skip
    """Write the integrals of a bundle's lines to `out`, from `to` on."""
    bends, sums, below = slab
    flat_ray, per_mm = _flat_ray(lines, start, volume)
    width, low = np.uintp(bends.shape[1]), np.uintp(below)
    for j in range(width):
        sums[0, j] = sums[1, j] = bends[flat_ray.samples, j] = 0
    for k in range(flat_ray.samples - 1, -1, -1):
        near, far, u = _column(flat_ray, k)
        row = np.uintp(k)
        for j in range(width):
            sums[1, j] += sums[0, j]
        for j in range(width - np.uintp(2)):
            middle = j + np.uintp(1)
            bends[row, middle] = sums[1, j] - 2 * sums[1, middle] + sums[1, j + np.uintp(2)]
        for j in range(np.uintp(1), np.uintp(volume.shape[2] + 1)):
            sums[0, low + j] += image[near + j] * (1 - u) + image[far + j] * u
    for n in range(start, stop):
        summed = 0.0
        if flat_ray.samples:
            height, slope, weight = _axial_profile(lines, n, volume, slab, flat_ray, per_mm)
            first, last, c, apart = _crossings(height, slope, flat_ray.samples)
            for j in range(np.uintp(first), np.uintp(last)):
                row, later = np.uintp(int(c)), c - int(c)
                summed += bends[row, j] * (1 - later) + bends[row + np.uintp(1), j] * later
                c += apart
            lower, upper = np.uintp(int(height)), np.uintp(int(height) + 1)
            summed = (
                summed * abs(slope) + (sums[1, upper] - sums[1, lower]) * slope + sums[0, lower]
            )
            summed = (summed + (sums[0, upper] - sums[0, lower]) * (height - int(height))) * weight
        out[np.uintp(to + n - start)] = summed


@helper
def backproject_bundle(
    image: np.ndarray, values: np.ndarray, to: int, lines: Lines, start: int, stop: int,
    volume: Volume, slab: Slab,
) -> None:  # fmt: skip
    """The transpose of `project_bundle`."""
    bends, sums, below = slab
    flat_ray, per_mm = _flat_ray(lines, start, volume)
    width, low = np.uintp(bends.shape[1]), np.uintp(below)
    for j in range(width):
        sums[0, j] = sums[1, j] = 0
    for k in range(flat_ray.samples + 1):
        for j in range(width):
            bends[np.uintp(k), j] = 0
    for n in range(start, stop if flat_ray.samples else start):
        height, slope, weight = _axial_profile(lines, n, volume, slab, flat_ray, per_mm)
        first, last, c, apart = _crossings(height, slope, flat_ray.samples)
        value = values[np.uintp(to + n - start)] * weight
        bend = value * abs(slope)
        for j in range(np.uintp(first), np.uintp(last)):
            row, later = np.uintp(int(c)), bend * (c - int(c))
            bends[row, j] += bend - later
            bends[row + np.uintp(1), j] += later
            c += apart
        lower, upper = np.uintp(int(height)), np.uintp(int(height) + 1)
        sums[0, lower] += value * (1 + int(height) - height)
        sums[0, upper] += value * (height - int(height))
        sums[1, lower] -= value * slope
        sums[1, upper] += value * slope
    for k in range(flat_ray.samples):
        near, far, u = _column(flat_ray, k)
        row, one = np.uintp(k), np.uintp(1)
        for j in range(one, np.uintp(volume.shape[2] + 1)):
            image[near + j] += sums[0, low + j] * (1 - u)
        for j in range(one, np.uintp(volume.shape[2] + 1)):
            image[far + j] += sums[0, low + j] * u
        for j in range(low + one, low + np.uintp(volume.shape[2] + 1)):
            sums[1, j] += bends[row, j - one] - 2 * bends[row, j] + bends[row, j + one]
            sums[0, j] += sums[1, j]
