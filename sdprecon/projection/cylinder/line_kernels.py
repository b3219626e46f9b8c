"""Kernels of the 3D projector, which get all oblique lines of one path from two running sums.

A path is the transaxial track that all planes of one view and radial bin share; see `paths`. Let
f(r, z) be the image where the path crosses row r, with z in slices. The line of axial position m,
which is u slices from m at row 0 and climbs a slices in each row, has the sum

    p(m) = sum over r of f(r, m + u + a r),      interpolated linearly in z.

Let S1(z) be the sum of f over all rows, and S2(r, z) the sum over q < r of (r - q) f(q, z).
Summation by parts turns p into a term at the last row, plus |a| times the second difference in m of

    Q(m) = sum over the slices j that the line crosses of S2(row of the crossing, m + j).

That is the same number as Joseph's sum, at the cost of one step for each slice crossed instead of
one for each row, and all planes of a segment take that step together as a vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.copy_kernels import copy
from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    WIDE,
    add_to,
    fill,
    fill_double,
    fill_wide,
    fill_width,
    load,
    load_like,
    store,
)
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder.path_kernels import (
    fixed,
    gather,
    next_path,
    prefetch_rows,
    scatter,
    split,
    start_walk,
    walk_ahead,
)
from sdprecon.projection.cylinder.paths import Paths

_ROWS_APART, _ROUNDS = 2.0, 4
BLOCK_ROWS = 128  # S2 grows as rows squared, and its float32 rounding with it


# A line's last slice, its fraction there and its slope; the lowest slice that it crosses, how many,
# and in fixed point the row of that crossing and the rows to the next.
SliceCrossings = tuple[int, np.float32, np.float32, int, int, int, int]


class Segments(NamedTuple):
    """Tables that say where each segment's lines lie in the image, the buffers and the sinogram.

    Segment s is computed as `samples[s]` lines, one slice apart, of which the first is at slice
    `first_slice[s]` where t = 0. Their sums are kept from `buffer_at[s]` on in the scratch buffers,
    and become `planes[s]` planes from `first_plane[s]` on. Where `step[s]` is 1 a plane is one
    line; where it is 2 a plane is a tube of three, weighted 1/4, 1/2 and 1/4.
    """

    first_slice: np.ndarray
    samples: np.ndarray
    buffer_at: np.ndarray
    first_plane: np.ndarray
    planes: np.ndarray
    step: np.ndarray
    side: float  # where the step is 2, the weight of the line on each side of a plane's own
    rise: np.ndarray  # (bins, segments) slices for each mm of t
    stretch: np.ndarray  # (bins, segments) 1 / cos(theta)
    padding: int  # zeros before and after each row of the slab
    coverage: np.ndarray  # (bins or 1, mm of |t|) the share that the TOF bins catch, or empty


class Scratch(NamedTuple):
    """One thread's flat working buffers, with S1, S2 and Q as the module defines them.

    `line` holds the values of all planes of one path, and has room for one vector more. The last
    two hold each segment's `SliceCrossings`: its whole numbers, and its fraction and slope.
    """

    slab: np.ndarray  # S2 of each row, then S1
    ends: np.ndarray  # the term at the last row
    crossings: np.ndarray  # Q
    line: np.ndarray
    steps: np.ndarray
    climbs: np.ndarray


@helper
def coverage_at(table: np.ndarray, b: int, t_mm: float) -> np.float32:
    """Return the share of events that the TOF bins of radial bin b catch at t = `t_mm`."""
    place = min(abs(t_mm), table.shape[1] - 2.0)
    row, whole = np.uintp(min(b, len(table) - 1)), int(place)
    low, high = table[row, whole], table[row, whole + 1]
    return low + (high - low) * np.float32(place - whole)


@helper
def _sum_rows(
    slab: np.ndarray,
    image: np.ndarray,
    paths: Paths,
    segments: Segments,
    v: int,
    b: int,
    first: int,
    rows: int,
) -> None:
    walk, stride = start_walk(paths, v, b), paths.lanes + segments.padding
    t_mm, step = paths.t_mm[v, b], paths.step_mm[v]
    zeros = fill_width(paths.width, 0)
    for lane in range(0, paths.lanes, LANES * len(paths.width)):
        at, once, twice = segments.padding + lane, zeros, zeros
        for row in range(first, first + rows):
            values = gather(zeros, image, walk, row, lane)
            if len(segments.coverage):
                values *= coverage_at(segments.coverage, b, t_mm + row * step)
            once += values
            twice += once
            at += stride
            store(slab, at, twice)
        store(slab, at + stride, once)


@helper
def _unsum_rows(
    slab: np.ndarray,
    image: np.ndarray,
    paths: Paths,
    segments: Segments,
    v: int,
    b: int,
    first: int,
    rows: int,
) -> None:
    """The transpose of `_sum_rows`. It leaves the slab clear."""
    walk, stride = start_walk(paths, v, b), paths.lanes + segments.padding
    t_mm, step = paths.t_mm[v, b], paths.step_mm[v]
    zeros = fill_width(paths.width, 0)
    for lane in range(0, paths.lanes, LANES * len(paths.width)):
        at = segments.padding + lane + (rows + 1) * stride
        once, twice = load_like(zeros, slab, at), zeros
        store(slab, at, twice)
        for row in range(first + rows - 1, first - 1, -1):
            at -= stride
            twice += load_like(zeros, slab, at)
            once += twice
            store(slab, at, zeros)
            values = once
            if len(segments.coverage):
                values *= coverage_at(segments.coverage, b, t_mm + row * step)
            scatter(image, walk, row, lane, values)


@helper
def _find_crossings(
    steps: np.ndarray, climbs: np.ndarray, rise: np.ndarray, t_mm: float, step: float, rows: int
) -> None:
    """Tabulate all segments' `SliceCrossings` first, so that the CPU overlaps the divisions."""
    for s in range(np.uintp(len(rise))):
        start, slope = rise[s] * t_mm, rise[s] * step
        end = start + slope * (rows - 1)
        first, last = math.floor(start), math.floor(end)
        crossed, count = min(first, last) + 1, abs(last - first)
        row = min(max((crossed - start) / slope if count else 0.0, 0.0), rows - 1.0)
        steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3] = last, crossed, count, fixed(row)
        steps[s, 4] = fixed(min(max(1 / slope, -rows), rows)) | 1
        climbs[s, 0], climbs[s, 1] = end - last, slope


@helper
def _read_lines(
    width: Any, scratch: Scratch, stride: int, at: int, to: int, crossing: SliceCrossings, rows: int
) -> None:
    """Sum one line for each lane of `width`, from the slab at `at` into the buffers at `to`."""
    slab = scratch.slab
    last, fraction, slope, crossed, count, place, apart = crossing
    twice = at + last + (rows - 1) * stride
    once = twice + 2 * stride
    end = (
        load_like(width, slab, once) * (1 - fraction) + load_like(width, slab, once + 1) * fraction
    )
    rise = load_like(width, slab, twice + 1) - load_like(width, slab, twice)
    add_to(scratch.ends, to, end - rise * slope)
    summed = load_like(width, scratch.crossings, to)
    at, stop = at + crossed, place + count * apart
    while place != stop:  # LLVM would unroll a counted loop, which is too short for that
        row, share = split(place)
        low = load_like(width, slab, at + row * stride)
        summed += low + (load_like(width, slab, at + row * stride + stride) - low) * share
        at, place = at + 1, place + apart
    store(scratch.crossings, to, summed)


@helper
def _write_crossings(
    slab: np.ndarray,
    values: Any,
    stride: int,
    at: int,
    step: int,
    place: int,
    apart: int,
    count: int,
) -> None:
    """Add the values at `count` crossings, which are `step` slices and `apart` rows apart."""
    stop = place + count * apart
    while place != stop:
        row, share = split(place)
        far = values * share
        add_to(slab, at + row * stride, values - far)
        add_to(slab, at + row * stride + stride, far)
        at, place = at + step, place + apart


@helper
def _write_lines(
    width: Any, scratch: Scratch, stride: int, at: int, to: int, crossing: SliceCrossings, rows: int
) -> None:
    """The transpose of `_read_lines`."""
    slab = scratch.slab
    last, fraction, slope, crossed, count, place, apart = crossing
    twice = at + last + (rows - 1) * stride
    here, before = load_like(width, scratch.ends, to), load_like(width, scratch.ends, to - 1)
    add_to(slab, twice + 2 * stride, here + (before - here) * fraction)
    add_to(slab, twice, (here - before) * slope)
    values = load_like(width, scratch.crossings, to)
    if abs(apart) >= fixed(_ROWS_APART):
        _write_crossings(slab, values, stride, at + crossed, 1, place, apart, count)
        return
    # A load that partly overlaps a recent store must wait for it. So crossings that lie in
    # neighbouring rows are taken in several rounds.
    for first in range(min(_ROUNDS, count)):
        start, turns = place + first * apart, (count - first + _ROUNDS - 1) // _ROUNDS
        _write_crossings(
            slab, values, stride, at + crossed + first, _ROUNDS, start, _ROUNDS * apart, turns
        )


def _over_segments(visit: Any) -> Any:
    """A helper that calls `visit` for all lines through a block of rows, up to 48 at a time."""

    @helper
    def over_segments(
        scratch: Scratch,
        image: np.ndarray,
        paths: Paths,
        segments: Segments,
        v: int,
        b: int,
        first: int,
        rows: int,
        alone: bool,
    ) -> None:
        stride, step = paths.lanes + segments.padding, paths.step_mm[v]
        t_mm, count = paths.t_mm[v, b] + first * step, len(segments.samples)
        row, ahead, few = first, walk_ahead(paths, v, b), rows // count + 1
        steps, climbs = scratch.steps, scratch.climbs
        _find_crossings(steps, climbs, segments.rise[np.uintp(b)], t_mm, step, rows)
        for s in range(np.uintp(count)):
            if alone:
                prefetch_rows(
                    image, ahead, row, min(row + few, first + rows), paths.lanes, paths.width
                )
                row += few
            at, to = segments.padding + segments.first_slice[s] - 1, segments.buffer_at[s]
            crossing = (
                steps[s, 0], climbs[s, 0], climbs[s, 1], steps[s, 1], steps[s, 2], steps[s, 3],
                steps[s, 4],
            )  # fmt: skip
            lines = segments.samples[s] + 2
            while lines > 2 * LANES:
                visit(fill_wide(0), scratch, stride, at, to, crossing, rows)
                at, to, lines = at + WIDE, to + WIDE, lines - WIDE
            if lines > LANES:
                visit(fill_double(0), scratch, stride, at, to, crossing, rows)
            elif lines > 0:
                visit(fill(0), scratch, stride, at, to, crossing, rows)

    return over_segments


_read_segments, _write_segments = _over_segments(_read_lines), _over_segments(_write_lines)


@helper
def _second_difference(values: np.ndarray, at: int) -> Any:
    here = load(values, at)
    return (load(values, at - 1) - here) + (load(values, at + 1) - here)


@helper
def _collect_planes(
    scratch: Scratch, segments: Segments, b: int, step_mm: float, rays: int
) -> None:
    """From `ends` and `crossings`, whose element 1 is a segment's first sample, to `line`."""
    ends, line = scratch.ends, scratch.line
    for s in range(len(segments.samples)):
        at, to = segments.buffer_at[s] + 1, segments.first_plane[s]
        slope = abs(segments.rise[b, s] * step_mm)
        scale = np.float32(abs(step_mm) * segments.stretch[b, s] / rays)
        for lane in range(0, segments.samples[s], LANES):
            bend = _second_difference(scratch.crossings, at + lane)
            values = (load(ends, at + lane) + bend * slope) * scale
            if segments.step[s] == 1:
                store(line, to + lane, values)
            else:
                store(ends, at + lane, values)
        if segments.step[s] == 2:
            for p in range(segments.planes[s]):
                middle = at + 2 * p + 1
                sides = segments.side * (ends[middle - 1] + ends[middle + 1])
                line[to + p] = (1 - 2 * segments.side) * ends[middle] + sides


@helper
def _spread_planes(scratch: Scratch, segments: Segments, b: int, step_mm: float, rays: int) -> None:
    """The transpose of `_collect_planes`."""
    ends, line = scratch.ends, scratch.line
    for s in range(len(segments.samples)):
        at, to = segments.buffer_at[s] + 1, segments.first_plane[s]
        scale = np.float32(abs(step_mm) * segments.stretch[b, s] / rays)
        if segments.step[s] == 1:
            for lane in range(0, segments.samples[s], LANES):
                store(ends, at + lane, load(line, to + lane) * scale)
            store(ends, at + segments.samples[s], fill(0))
        else:
            ends[at] = 0
            for p in range(segments.planes[s]):
                side = segments.side * scale * line[to + p]
                ends[at + 2 * p] += side
                ends[at + 2 * p + 1] = (1 - 2 * segments.side) * scale * line[to + p]
                ends[at + 2 * p + 2] = side
    for s in range(len(segments.samples)):
        at, slope = segments.buffer_at[s], abs(segments.rise[b, s] * step_mm)
        for lane in range(0, segments.samples[s] + 2, LANES):
            store(scratch.crossings, at + lane, _second_difference(ends, at + lane) * slope)


@kernel
def project_lines(
    out: np.ndarray, image: np.ndarray, batch: Batch, paths: Paths, segments: Segments,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Compute the line integrals of a batch's paths, and write them to their places in `out`.

    `image` is the flat padded buffer of `Columns`, and `out` is flat.
    """
    for n in range(len(batch.paths)):
        v, b, alone = next_path(batch, n, paths)
        for at in range(0, len(scratch.ends), LANES):
            store(scratch.ends, at, fill(0))
            store(scratch.crossings, at, fill(0))
        first, stop = paths.first_row[v, b], paths.stop_row[v, b]
        for blocks_left in range((stop - first + BLOCK_ROWS - 1) // BLOCK_ROWS, 0, -1):
            rows = (stop - first) // blocks_left
            _sum_rows(scratch.slab, image, paths, segments, v, b, first, rows)
            _read_segments(scratch, image, paths, segments, v, b, first, rows, alone)
            first += rows
        _collect_planes(scratch, segments, b, paths.step_mm[v], paths.rays)
        copy(out, batch.places[n], scratch.line, 0, len(scratch.line) - LANES)


@kernel
def backproject_lines(
    image: np.ndarray, values: np.ndarray, batch: Batch, paths: Paths, segments: Segments,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Add the back projection of a batch's paths to the flat padded `image`.

    This is the transpose of `project_lines`, and `values` is laid out as its `out` is.
    """
    for n in range(len(batch.paths)):
        v, b, alone = next_path(batch, n, paths)
        first, stop = paths.first_row[v, b], paths.stop_row[v, b]
        if first == stop:
            continue
        copy(scratch.line, 0, values, batch.places[n], len(scratch.line) - LANES)
        _spread_planes(scratch, segments, b, paths.step_mm[v], paths.rays)
        for blocks_left in range((stop - first + BLOCK_ROWS - 1) // BLOCK_ROWS, 0, -1):
            rows = (stop - first) // blocks_left
            _write_segments(scratch, image, paths, segments, v, b, first, rows, alone)
            _unsum_rows(scratch.slab, image, paths, segments, v, b, first, rows)
            first += rows
