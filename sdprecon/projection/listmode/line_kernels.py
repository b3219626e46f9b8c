"""Kernels that project single lines, 16 samples at a time, and hand bundles of them on.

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
from sdprecon.projection.listmode.course_kernels import (
    Course,
    Lines,
    Volume,
    bell,
    course_of,
    sample,
    sampled,
)


class Scratch(NamedTuple):
    """One thread's 16 int32 places, and its slab for bundles of at least `least` lines."""

    places: np.ndarray
    slab: Slab
    least: int


@helper
def _samples(
    course: Course, first: int, volume: Volume, timed: bool, places: np.ndarray
) -> tuple[Any, Any, Any]:
    """Set the places of 16 samples, and return their fractions across and up, and their weights."""
    k = lane_numbers() + first
    beyond = larger(k - (course.samples - 1), 0)
    k -= beyond  # lanes past the end repeat the last sample, with no weight
    u, v = k * course.du + course.u, k * course.dv + course.v
    set_places(places, k, course.stride, u, course.across, v)
    weights = bell(course, k, volume) if timed else fill(1)
    return fraction(u), fraction(v), where_positive(1 - beyond, weights)


@helper
def _integral(
    image: np.ndarray, course: Course, volume: Volume, timed: bool, places: np.ndarray
) -> float:
    if course.up != 1:  # a steep line's voxels are not neighbours in memory
        found = 0.0
        for k in range(course.samples):
            found += sampled(image, course, k, volume, timed)
        return found
    summed = fill(0)
    for first in range(0, course.samples, LANES):
        u, v, weights = _samples(course, first, volume, timed, places)
        a, b, c, d = load_squares(image, course.at, course.across, places)
        near, far = a + (b - a) * v, c + (d - c) * v
        summed += (near + (far - near) * u) * weights
    return total(summed) * abs(course.step_mm) * (volume.peak if timed else 1.0)


@helper
def _spread(
    image: np.ndarray, value: float, course: Course, volume: Volume, timed: bool, places: np.ndarray
) -> None:
    """The transpose of `_integral`."""
    if course.up != 1:
        for k in range(course.samples):
            at, u, v, weight = sample(course, k, volume, timed)
            for side, share in ((at, 1 - u), (at + course.across, u)):
                image[side] += value * weight * share * (1 - v)
                image[side + course.up] += value * weight * share * v
        return
    scale = value * abs(course.step_mm) * (volume.peak if timed else 1.0)
    for first in range(0, course.samples, LANES):
        across, up, weights = _samples(course, first, volume, timed, places)
        far = weights * scale * across
        near = weights * scale - far
        b, d = near * up, far * up
        add_to_squares(image, course.at, course.across, places, (near - b, b, far - d, d))


@helper
def _next_run(lines: Lines, n: int, stop: int, least: int) -> tuple[int, bool]:
    """Where the lines that are projected alike from line n on end, and whether as a bundle."""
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
    timed = len(lines.tof_offset_mm) > 0
    for g, group in enumerate(batch.paths):
        n, stop, shift = starts[group], starts[group + 1], batch.places[g] - starts[group]
        while n < stop:
            end, bundle = _next_run(lines, n, stop, scratch.least)
            if bundle:
                project_bundle(out, n + shift, image, lines, n, end, volume, scratch.slab)
            for line in range(end if bundle else n, end):
                course = course_of(lines, line, volume)
                out[line + shift] = _integral(image, course, volume, timed, scratch.places)
            n = end


@kernel
def backproject_list(
    image: np.ndarray, values: np.ndarray, batch: Batch, starts: np.ndarray, lines: Lines,
    volume: Volume, scratch: Scratch,
) -> None:  # fmt: skip
    """Add the transpose of `project_list` to the flat padded image."""
    timed = len(lines.tof_offset_mm) > 0
    for g, group in enumerate(batch.paths):
        n, stop, shift = starts[group], starts[group + 1], batch.places[g] - starts[group]
        while n < stop:
            end, bundle = _next_run(lines, n, stop, scratch.least)
            if bundle:
                backproject_bundle(image, values, n + shift, lines, n, end, volume, scratch.slab)
            for line in range(end if bundle else n, end):
                course = course_of(lines, line, volume)
                _spread(image, values[line + shift], course, volume, timed, scratch.places)
            n = end


@kernel
def list_weights(
    lists: tuple[np.ndarray, np.ndarray, np.ndarray], chosen: np.ndarray, lines: Lines,
    volume: Volume,
) -> None:  # fmt: skip
    """List the voxels and weights of the chosen lines, and where those of each line end."""
    (ends, voxels, weights), (nx, ny, nz), count = lists, volume.shape, 0
    for n, line in enumerate(chosen):
        course = course_of(lines, line, volume)
        for k in range(course.samples):
            at, u, v, weight = sample(course, k, volume, len(lines.tof_offset_mm) > 0)
            for side, share in ((at, 1 - u), (at + course.across, u)):
                for place, part in ((side, 1 - v), (side + course.up, v)):
                    x, rest = divmod(place, volume.strides[0])
                    y, z = divmod(rest, volume.strides[1])
                    voxels[count] = ((x - 1) * ny + y - 1) * nz + z - 1
                    weights[count] = weight * share * part
                    count += 0 < x <= nx and 0 < y <= ny and 0 < z <= nz and weights[count] > 0
        ends[n] = count


@kernel
def draw_places(
    from_mm: np.ndarray, uniforms: np.ndarray, image: np.ndarray, lines: Lines, volume: Volume
) -> None:
    """Draw one place on each line in proportion to the image, as mm from its first point."""
    for n in range(len(from_mm)):
        course, left = course_of(lines, n, volume), 0.0
        for k in range(course.samples):
            left += sampled(image, course, k, volume, False) * uniforms[n]
        from_mm[n] = course.from_mm
        for k in range(course.samples):
            here = sampled(image, course, k, volume, False)
            if here > 0:
                from_mm[n] = course.from_mm + (k - 0.5 + min(left / here, 1.0)) * course.step_mm
                if left <= here:
                    break
                left -= here
