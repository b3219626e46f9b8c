"""Kernels of the time-of-flight (TOF) projector, which visits only the listed bins.

For each transaxial path (see `paths`) the image is read once into a slab, a 2D array indexed by
[slice, depth node]. Depth is the position t along the path. The nodes lie a few image rows apart,
which is finer than the wide TOF response can resolve, and a row is shared linearly between the two
nearest. A bin is then a short sum over the nodes near its centre, taken 16 nodes at a time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    WIDE,
    add_to,
    fill,
    fill_wide,
    lane_numbers,
    larger,
    load,
    load_wide,
    magnitude,
    store,
    total,
    transpose_block,
)
from sdprecon.projection.path_kernels import (
    fixed,
    gather,
    prefetch_rows,
    scatter,
    split,
    start_walk,
    walk_ahead,
)
from sdprecon.projection.paths import Paths

PHASE_BITS = 6  # the response is tabulated at 64 positions between two nodes


Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # the fields of `TofBins`


class Tables(NamedTuple):
    """Tables of how each plane's line climbs through the slab, and of the TOF response."""

    rows_per_node: int
    padding: int  # slices of zeros on each side of the slab
    plane_slice: np.ndarray  # (planes,) the slab's slice at t = 0
    plane_segment: np.ndarray
    step: np.ndarray  # (segments,) half the tube's width in slices
    rise: np.ndarray  # (bins, segments) slices for each mm of t
    stretch: np.ndarray  # (bins, segments) 1 / cos(theta)
    centres_mm: np.ndarray  # (TOF bins,)
    reach: np.ndarray  # (views,) nodes on each side of a centre that have weight
    response: np.ndarray  # (views, phases, nodes); element reach + 16 is the centre's node


class Share(NamedTuple):
    """The part of a projection that one call of a kernel does.

    `value_starts` says where the values of each of `views` begin in the flat array. The radial bins
    are dealt out among `parts` parts in runs of 16, and this call does number `part`.
    """

    views: np.ndarray
    value_starts: np.ndarray
    part: int
    parts: int


class Scratch(NamedTuple):
    """One thread's working buffers, which hold a path's slab in both orders of its axes."""

    by_node: np.ndarray  # (nodes, lanes)
    by_slice: np.ndarray  # (padded slices, nodes)


@helper
def _node_span(paths: Paths, tables: Tables, v: int, b: int) -> tuple[int, int, float, float]:
    """A path's first row of node 0, its nodes in whole vectors, the node at t = 0, mm a node."""
    size = tables.rows_per_node
    first, step = paths.first_row[v, b] // size * size, paths.step_mm[v]
    nodes = (paths.stop_row[v, b] - first + size - 2) // size + LANES & -LANES
    depth = paths.depth_mm[v, b] + first * step
    return first, nodes, -depth / (size * step), size * step


@helper
def _read_nodes(
    by_node: np.ndarray, image: np.ndarray, paths: Paths, tables: Tables, v: int, b: int, to: int
) -> None:
    first, nodes, _, _ = _node_span(paths, tables, v, b)
    walk, size = start_walk(paths, v, b), tables.rows_per_node
    low, high, per_row = paths.first_row[v, b], paths.stop_row[v, b], np.float32(1 / size)
    for lane in range(0, paths.lanes, WIDE):
        carried = fill_wide(0)
        for node in range(nodes):
            summed, carried, row = carried, fill_wide(0), first + node * size
            for r in range(max(row, low), min(row + size, high)):
                column = gather(image, walk, r, lane)
                summed += column
                carried += column * (np.float32(r - row) * per_row)
            store(by_node, node * by_node.shape[1] + to + lane, summed - carried)


@helper
def _write_nodes(
    by_node: np.ndarray, image: np.ndarray, paths: Paths, tables: Tables, v: int, b: int
) -> None:
    """The transpose of `_read_nodes`."""
    first, nodes, _, _ = _node_span(paths, tables, v, b)
    walk, size = start_walk(paths, v, b), tables.rows_per_node
    low, high, per_row = paths.first_row[v, b], paths.stop_row[v, b], np.float32(1 / size)
    for lane in range(0, paths.lanes, WIDE):
        for node in range(nodes):
            here, row = load_wide(by_node, node * paths.lanes + lane), first + node * size
            rise = load_wide(by_node, min(node + 1, nodes - 1) * paths.lanes + lane) - here
            for r in range(max(row, low), min(row + size, high)):
                scatter(image, walk, r, lane, here + rise * (np.float32(r - row) * per_row))


@helper
def _window(
    tables: Tables, v: int, middle: float, per_mm: float, nodes: int, tof_bin: int
) -> tuple[int, int, int]:
    """The whole vectors of nodes that a TOF bin sees, and where node 0's weight is tabulated."""
    place = fixed(middle + tables.centres_mm[tof_bin] * per_mm) + (1 << 31 - PHASE_BITS)
    centre, phase = place >> 32, place >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1
    reach = tables.reach[v]
    weights = ((v << PHASE_BITS) + phase) * tables.response.shape[2] + reach + LANES - centre
    return max(centre - reach, 0) & -LANES, min(centre + reach + 2, nodes), weights


@helper
def _course(
    tables: Tables, b: int, segment: int, middle: float, node_mm: float
) -> tuple[float, int, int, Any, np.float32, np.float32]:
    """How a segment's lines climb through the slab.

    The lowest slice that nodes 0..15 touch, from the plane's; the rise for each node, in fixed
    point; how many slices 16 nodes touch; their heights above the lowest; 1 / the tube's half
    width; and that over cos(theta).
    """
    slope, step = tables.rise[b, segment] * node_mm, tables.step[segment]
    dip = min(slope, 0.0) * (LANES - 1) + 1 - step
    count = math.ceil(abs(slope) * (LANES - 1)) + 2 * step
    sharpness = np.float32(1) if step == 1 else np.float32(0.5)
    heights, scale = lane_numbers() * slope - dip, sharpness * tables.stretch[b, segment]
    return dip - middle * slope, fixed(slope), count, heights, sharpness, scale


@helper
def _visit_entries(
    values: np.ndarray,
    shift: int,
    entries: Entries,
    slab: np.ndarray,
    image: np.ndarray,
    paths: Paths,
    tables: Tables,
    v: int,
    b: int,
    back: bool,
) -> None:
    """Sum the slab into one path's values; or, with `back`, spread them over it."""
    starts, planes, tof_bins = entries
    e, stop = (
        np.uintp(starts[v * paths.across.shape[1] + b]),
        starts[v * paths.across.shape[1] + b + 1],
    )
    row, nodes, middle, node_mm = _node_span(paths, tables, v, b)
    length, width = np.float32(abs(paths.step_mm[v]) / paths.rays), slab.shape[1]
    ahead, few = walk_ahead(paths, v, b), max(paths.rows) // len(tables.step) + 1
    while e < stop:
        segment = tables.plane_segment[planes[e]]
        dip, rise, count, heights, sharpness, scale = _course(tables, b, segment, middle, node_mm)
        prefetch_rows(image, ahead, row, min(row + few, paths.stop_row[v, b]), paths.lanes)
        row += few
        while e < stop and tables.plane_segment[planes[e]] == segment:
            node, high, weights = _window(tables, v, middle, 1 / node_mm, nodes, tof_bins[e])
            place = fixed(tables.plane_slice[planes[e]] + dip) + node * rise
            value = fill(values[e + np.uintp(shift)] * scale * length if back else np.float32(0))
            while node < high:
                slice_, fraction = split(place)
                above, at = (heights + fraction) * sharpness, slice_ * width + node
                response, line, end = (
                    load(tables.response, weights + node),
                    fill(0),
                    at + count * width,
                )
                while at != end:
                    share = larger(1 - magnitude(above), 0)
                    if back:
                        add_to(slab, at, share * (value * response))
                    else:
                        line += share * load(slab, at)
                    above, at = above - sharpness, at + width
                if not back:
                    value += line * response
                node, place = node + LANES, place + LANES * rise
            if not back:
                values[e + np.uintp(shift)] = total(value) * scale * length
            e += np.uintp(1)


@kernel
def project_bins(
    out: np.ndarray, image: np.ndarray, share: Share, entries: Entries, paths: Paths,
    tables: Tables, scratch: Scratch,
) -> None:  # fmt: skip
    """Fill this share of `out` with the TOF-weighted line integrals of the padded image."""
    views, out_starts, part, parts = share
    starts, bins = entries[0], paths.across.shape[1]
    slab, width = scratch.by_slice, scratch.by_slice.shape[1]
    for n, v in enumerate(views):
        shift = out_starts[n] - starts[v * bins]
        for b in range(bins):
            if (b // 16 + n) % parts != part or starts[v * bins + b] == starts[v * bins + b + 1]:
                continue
            _read_nodes(scratch.by_node, image, paths, tables, v, b, 0)
            for node in range(0, _node_span(paths, tables, v, b)[1], LANES):
                for lane in range(0, paths.lanes, LANES):
                    to, at = (tables.padding + lane) * width + node, node * paths.lanes + lane
                    transpose_block(slab, to, width, scratch.by_node, at, paths.lanes)
            _visit_entries(out, shift, entries, slab, image, paths, tables, v, b, False)


@kernel
def backproject_bins(
    image: np.ndarray, values: np.ndarray, share: Share, entries: Entries, paths: Paths,
    tables: Tables, scratch: Scratch,
) -> None:  # fmt: skip
    """Add the transpose of `project_bins` to the padded image."""
    views, value_starts, part, parts = share
    starts, bins = entries[0], paths.across.shape[1]
    slab, width = scratch.by_slice, scratch.by_slice.shape[1]
    for n, v in enumerate(views):
        shift = value_starts[n] - starts[v * bins]
        for b in range(bins):
            if (b // 16 + n) % parts != part or starts[v * bins + b] == starts[v * bins + b + 1]:
                continue
            _visit_entries(values, shift, entries, slab, image, paths, tables, v, b, True)
            for node in range(0, _node_span(paths, tables, v, b)[1], LANES):
                for lane in range(0, paths.lanes, LANES):
                    at, to = (tables.padding + lane) * width + node, node * paths.lanes + lane
                    transpose_block(scratch.by_node, to, paths.lanes, slab, at, width)
                    for k in range(LANES):
                        store(slab, at + k * width, fill(0))
            _write_nodes(scratch.by_node, image, paths, tables, v, b)


@kernel
def draw_depths(
    depths_mm: np.ndarray,
    uniforms: np.ndarray,
    counts: np.ndarray,
    image: np.ndarray,
    v: int,
    paths: Paths,
    tables: Tables,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Fill `depths_mm` with positions t for `counts[bin, plane]` events on each line of view `v`.

    Each event lands on a depth node, with a probability in proportion to the padded `image` there.
    `uniforms` holds one random number in [0, 1) for each event. Events are written line after line.
    """
    (by_node, running), event = scratch, 0
    for b in range(counts.shape[0]):
        _, nodes, middle, node_mm = _node_span(paths, tables, v, b)
        _read_nodes(by_node, image, paths, tables, v, b, tables.padding)
        for plane in range(counts.shape[1]):
            if counts[b, plane] == 0:
                continue
            segment = tables.plane_segment[plane]
            slope, wide = tables.rise[b, segment] * node_mm, tables.step[segment] == 2
            place, rise = fixed(tables.plane_slice[plane] - middle * slope), fixed(slope)
            summed = np.float32(0)
            for node in range(np.uintp(nodes)):
                z, up = np.uintp(place >> 32), np.float32(place & 0xFFFFFFFF) * np.float32(2.0**-32)
                row = by_node[node]
                low, high = row[z], row[z + np.uintp(1)]
                if wide:
                    low, high = (
                        row[z - np.uintp(1)] + 2 * low + high,
                        low + 2 * high + row[z + np.uintp(2)],
                    )
                summed += np.float32(low) + np.float32(high - low) * up
                running[node] = summed
                place += rise
            for _ in range(counts[b, plane]):
                target, below, above = uniforms[event] * summed, 0, nodes - 1
                while below < above:
                    half = (below + above) >> 1
                    below, above = (half + 1, above) if running[half] <= target else (below, half)
                depths_mm[event] = (below - middle) * node_mm
                event += 1
