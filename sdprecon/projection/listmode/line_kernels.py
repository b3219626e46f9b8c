"""Kernels that project single rays, 16 samples at a time, or bundles by `bundle_kernels`.

They take the lines in groups: those of group g are `starts[g]` up to `starts[g + 1]`, and a `Batch`
says which groups to take and where their values lie.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.gather_kernels import add_to_squares, fraction, load_squares, set_places
from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, fill, lane_numbers, larger, total, where_positive
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode.bundle_kernels import (
    Slab,
    backproject_bundle,
    bundle_end,
    project_bundle,
)
from sdprecon.projection.listmode.ray_kernels import (
    Lines,
    RaySamples,
    Volume,
    ray_of,
    sample,
    sampled,
    tof_weight,
)


class Scratch(NamedTuple):
    """One thread's 16 int32 places, and its slab for bundles of at least `least` lines."""

    places: np.ndarray
    slab: Slab
    least: int


@helper
def _samples(
    ray: RaySamples, first: int, volume: Volume, has_tof: bool, places: np.ndarray
) -> tuple[Any, Any, Any]:
    """Set the places of 16 samples, and return their fractions across and up, and their weights."""
    k = lane_numbers() + first
    beyond = larger(k - (ray.samples - 1), 0)
    k -= beyond  # lanes past the end repeat the last sample, with no weight
    u, v = k * ray.du + ray.u, k * ray.dv + ray.v
    set_places(places, k, ray.stride, u, ray.across, v)
    weights = tof_weight(ray, k, volume) if has_tof else fill(1)
    return fraction(u), fraction(v), where_positive(1 - beyond, weights)


@helper
def _integral(
    image: np.ndarray, ray: RaySamples, volume: Volume, has_tof: bool, places: np.ndarray
) -> float:
    if ray.up != 1:  # a steep line's voxels are not neighbours in memory
        found = 0.0
        for k in range(ray.samples):
            found += sampled(image, ray, k, volume, has_tof)
        return found
    summed = fill(0)
    for first in range(0, ray.samples, LANES):
        u, v, weights = _samples(ray, first, volume, has_tof, places)
        a, b, c, d = load_squares(image, ray.at, ray.across, places)
        near, far = a + (b - a) * v, c + (d - c) * v
        summed += (near + (far - near) * u) * weights
    return total(summed) * abs(ray.step_mm) * (volume.peak if has_tof else 1.0)


@helper
def _backproject_ray(
    image: np.ndarray,
    value: float,
    ray: RaySamples,
    volume: Volume,
    has_tof: bool,
    places: np.ndarray,
) -> None:
    """The transpose of `_integral`."""
    if ray.up != 1:
        for k in range(ray.samples):
            at, u, v, weight = sample(ray, k, volume, has_tof)
            for side, share in ((at, 1 - u), (at + ray.across, u)):
                image[side] += value * weight * share * (1 - v)
                image[side + ray.up] += value * weight * share * v
        return
    scale = value * abs(ray.step_mm) * (volume.peak if has_tof else 1.0)
    for first in range(0, ray.samples, LANES):
        across, up, weights = _samples(ray, first, volume, has_tof, places)
        far = weights * scale * across
        near = weights * scale - far
        b, d = near * up, far * up
        add_to_squares(image, ray.at, ray.across, places, (near - b, b, far - d, d))


@helper
def _next_run(lines: Lines, n: int, stop: int, least: int) -> tuple[int, bool]:
    """The end of the run of lines that starts at line n, and whether that run is a bundle."""
    if len(lines.tof_offset_mm) or stop - n < least:
        return stop, False
    end = bundle_end(lines, n, stop)
    return max(end, n + 1), end - n >= least


@kernel
def project_list(
    out: np.ndarray, image: np.ndarray, batch: Batch, starts: np.ndarray, lines: Lines,
    volume: Volume, scratch: Scratch,
) -> None:  # fmt: skip
    """Write the integrals of a batch's lines through the flat padded image to `out`."""
    has_tof = len(lines.tof_offset_mm) > 0
    for g, group in enumerate(batch.paths):
        n, stop, shift = starts[group], starts[group + 1], batch.places[g] - starts[group]
        while n < stop:
            end, bundle = _next_run(lines, n, stop, scratch.least)
            if bundle:
                project_bundle(out, n + shift, image, lines, n, end, volume, scratch.slab)
            for line in range(end if bundle else n, end):
                ray = ray_of(lines, line, volume)
                out[line + shift] = _integral(image, ray, volume, has_tof, scratch.places)
            n = end


@kernel
def backproject_list(
    image: np.ndarray, values: np.ndarray, batch: Batch, starts: np.ndarray, lines: Lines,
    volume: Volume, scratch: Scratch,
) -> None:  # fmt: skip
    """Add the transpose of `project_list` to the flat padded image."""
    has_tof = len(lines.tof_offset_mm) > 0
    for g, group in enumerate(batch.paths):
        n, stop, shift = starts[group], starts[group + 1], batch.places[g] - starts[group]
        while n < stop:
            end, bundle = _next_run(lines, n, stop, scratch.least)
            if bundle:
                backproject_bundle(image, values, n + shift, lines, n, end, volume, scratch.slab)
            for line in range(end if bundle else n, end):
                ray = ray_of(lines, line, volume)
                _backproject_ray(image, values[line + shift], ray, volume, has_tof, scratch.places)
            n = end


@kernel
def list_weights(
    lists: tuple[np.ndarray, np.ndarray, np.ndarray], chosen: np.ndarray, lines: Lines,
    volume: Volume,
) -> None:  # fmt: skip
    """List the voxels and weights of the chosen lines, and where those of each line end."""
    ends, voxels, weights = lists
    nx, ny, nz = volume.shape
    count = 0
    for n, line in enumerate(chosen):
        ray = ray_of(lines, line, volume)
        for k in range(ray.samples):
            at, u, v, weight = sample(ray, k, volume, len(lines.tof_offset_mm) > 0)
            for side, share in ((at, 1 - u), (at + ray.across, u)):
                for place, part in ((side, 1 - v), (side + ray.up, v)):
                    x, rest = divmod(place, volume.strides[0])
                    y, z = divmod(rest, volume.strides[1])
                    voxels[count] = ((x - 1) * ny + y - 1) * nz + z - 1
                    weights[count] = weight * share * part
                    count += 0 < x <= nx and 0 < y <= ny and 0 < z <= nz and weights[count] > 0
        ends[n] = count


@kernel
def draw_positions(
    from_mm: np.ndarray, uniforms: np.ndarray, image: np.ndarray, lines: Lines, volume: Volume
) -> None:
    """Draw one point on each line in proportion to the image, as mm from its first point."""
    for n in range(len(from_mm)):
        ray, left = ray_of(lines, n, volume), 0.0
        for k in range(ray.samples):
            left += sampled(image, ray, k, volume, False) * uniforms[n]
        from_mm[n] = ray.from_mm
        for k in range(ray.samples):
            here = sampled(image, ray, k, volume, False)
            if here > 0:
                from_mm[n] = ray.from_mm + (k - 0.5 + min(left / here, 1.0)) * ray.step_mm
                if left <= here:
                    break
                left -= here
