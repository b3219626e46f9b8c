"""Kernels that compute the weights nu of `smoothness`."""

import math

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, fill, larger, load, load_first, root, store_first, total


@helper
def _neighbours(index: int, size: int, stride: int) -> tuple[int, int, np.float32]:
    """Offsets and weight of a central difference, which is one-sided at the ends."""
    before, after = min(index, 1), min(size - 1 - index, 1)
    return -before * stride, after * stride, np.float32(0.5 if before + after == 2 else 1)


@helper
def _sum_above(values: np.ndarray, start: int, count: int, least: float) -> float:
    """Short float32 sums, added up in float64."""
    whole, summed = start + count // LANES * LANES, 0.0
    for first in range(start, whole, 32 * LANES):
        part = fill(0)
        for at in range(first, min(first + 32 * LANES, whole), LANES):
            part += larger(load(values, at), least)
        summed += total(part)
    for at in range(whole, start + count):
        summed += max(values.flat[at], least)
    return summed


@kernel
def gradient_magnitude(
    out: np.ndarray, sums: np.ndarray, image: np.ndarray, start: int, stop: int
) -> None:
    """Fill `out[start:stop]` with the length of the 3D image's spatial gradient.

    Differences are central, and one-sided at the faces. For each of those planes i, `sums[i]` is
    set to the sum of max(image[i], 0).
    """
    planes, runs, length = image.shape
    source, target = image.flat, out.flat
    for i in range(start, stop):
        sums[i] = _sum_above(image, i * runs * length, runs * length, 0.0)
        x0, x1, wx = _neighbours(i, planes, runs * length)
        for j in range(runs):
            y0, y1, wy = _neighbours(j, runs, length)
            first = (i * runs + j) * length
            for k in range(1, length - 1, LANES):
                at, left = first + k, length - 1 - k
                dx = (load_first(image, at + x1, left) - load_first(image, at + x0, left)) * wx
                dy = (load_first(image, at + y1, left) - load_first(image, at + y0, left)) * wy
                dz = (load_first(image, at + 1, left) - load_first(image, at - 1, left)) * 0.5
                store_first(out, at, left, root(dx * dx + dy * dy + dz * dz))
            for k in range(0, length, max(length - 1, 1)):
                at = first + k
                z0, z1, wz = _neighbours(k, length, 1)
                sx = (source[at + x1] - source[at + x0]) * wx
                sy = (source[at + y1] - source[at + y0]) * wy
                sz = (source[at + z1] - source[at + z0]) * wz
                target[at] = math.sqrt(sx * sx + sy * sy + sz * sz)


@kernel
def sum_above(sums: np.ndarray, planes: np.ndarray, least: float, start: int, stop: int) -> None:
    """Set `sums[i]` to the sum of max(planes[i], least), for i from `start` up to `stop`."""
    for i in range(start, stop):
        sums[i] = _sum_above(planes, i * planes.shape[1], planes.shape[1], least)


@kernel
def clipped_inverse(values: np.ndarray, least: float, top: float, low: float, high: float) -> None:
    """Replace each of the flat `values` by clip(top / max(value, least), low, high)."""
    for j in range(len(values)):
        values[j] = min(max(top / max(values[j], least), low), high)
