"""Kernels of the TOF projector, which visits only the listed bins.

For each path the image is read once into a slab of [slice, depth node]; a node merges a few rows,
which the wide TOF response cannot tell apart. A bin is then a short sum over the nodes near its
centre, with depth as the vector lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.projection.jit import helper, kernel
from sdprecon.projection.path_kernels import fixed, gather, scatter, start_walk
from sdprecon.projection.paths import Paths
from sdprecon.projection.simd import (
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

PHASE_BITS = 6  # the response is tabulated at 64 positions between two nodes


class Tables(NamedTuple):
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


class Scratch(NamedTuple):
    by_node: np.ndarray  # (nodes, lanes)
    by_slice: np.ndarray  # (padded slices, nodes)


@helper
def _node_span(paths: Paths, tables: Tables, v: int, b: int) -> tuple[int, int, float, float]:
    """A path's first row of node 0, its nodes in whole vectors, the node at t = 0, mm a node."""
    size = tables.rows_per_node
    first = paths.first_row[v, b] // size * size
    nodes = (paths.stop_row[v, b] - first + size * LANES - 1) // (size * LANES) * LANES
    step = paths.step_mm[v]
    depth = paths.depth_mm[v, b] + (first + (size - 1) / 2) * step
    return first, nodes, -depth / (size * step), size * step


@helper
def _read_nodes(
    by_node: np.ndarray, image: np.ndarray, paths: Paths, tables: Tables, v: int, b: int, to: int
) -> None:
    first, nodes, _, _ = _node_span(paths, tables, v, b)
    walk, size = start_walk(paths, v, b), tables.rows_per_node
    low, high = paths.first_row[v, b], paths.stop_row[v, b]
    for lane in range(0, paths.lanes, WIDE):
        for node in range(nodes):
            summed, row = fill_wide(0), first + node * size
            for r in range(max(row, low), min(row + size, high)):
                summed += gather(image, walk, r, lane)
            store(by_node, node * by_node.shape[1] + to + lane, summed)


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
    tables: Tables, b: int, plane: int, middle: float, node_mm: float
) -> tuple[int, int, int, Any, np.float32, np.float32]:
    """How a line climbs through the slab.

    The lowest slice that nodes 0..15 touch and the rise for each node, both fixed point; how many
    slices 16 nodes touch; their heights above the lowest; 1 / the tube's half width; 1 / cos.
    """
    segment = tables.plane_segment[plane]
    slope, step = tables.rise[b, segment] * node_mm, tables.step[segment]
    dip = min(slope, 0.0) * (LANES - 1) + 1 - step
    lowest = fixed(tables.plane_slice[plane] - middle * slope + dip)
    count = math.ceil(abs(slope) * (LANES - 1)) + 2 * step
    sharpness = np.float32(1) if step == 1 else np.float32(0.5)
    heights = lane_numbers() * slope - dip
    return lowest, fixed(slope), count, heights, sharpness, sharpness * tables.stretch[b, segment]


@helper
def _above(place: int, heights: Any, sharpness: np.float32) -> Any:
    """Each node's height above the whole slice below `place`, in half widths of the tube."""
    return (heights + np.float32(place & 0xFFFFFFFF) * np.float32(2.0**-32)) * sharpness


@kernel
def project_bins(
    out: np.ndarray,
    image: np.ndarray,
    views: np.ndarray,
    out_starts: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    paths: Paths,
    tables: Tables,
    scratch: Scratch,
    part: int,
    parts: int,
) -> None:
    starts, planes, tof_bins = entries
    bins, slab, width = paths.across.shape[1], scratch.by_slice, scratch.by_slice.shape[1]
    for n, v in enumerate(views):
        shift = out_starts[n] - starts[v * bins]
        for b in range(bins):
            first, stop = starts[v * bins + b], starts[v * bins + b + 1]
            if (b // 16 + n) % parts != part or first == stop:
                continue
            _, nodes, middle, node_mm = _node_span(paths, tables, v, b)
            _read_nodes(scratch.by_node, image, paths, tables, v, b, 0)
            for node in range(0, nodes, LANES):
                for lane in range(0, paths.lanes, LANES):
                    to, at = (tables.padding + lane) * width + node, node * paths.lanes + lane
                    transpose_block(slab, to, width, scratch.by_node, at, paths.lanes)
            length = np.float32(abs(paths.step_mm[v]) / paths.rays)
            for e in range(np.uintp(first), np.uintp(stop)):
                low, high, weights = _window(tables, v, middle, 1 / node_mm, nodes, tof_bins[e])
                lowest, rise, count, heights, sharpness, scale = _course(
                    tables, b, planes[e], middle, node_mm
                )
                summed = fill(0)
                for node in range(low, high, LANES):
                    place = lowest + node * rise
                    above, at = _above(place, heights, sharpness), (place >> 32) * width + node
                    line = fill(0)
                    for k in range(count):
                        line += larger(1 - magnitude(above), 0) * load(slab, at + k * width)
                        above -= sharpness
                    summed += line * load(tables.response, weights + node)
                out[e + np.uintp(shift)] = total(summed) * scale * length


@kernel
def backproject_bins(
    image: np.ndarray,
    values: np.ndarray,
    views: np.ndarray,
    value_starts: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray, np.ndarray],
    paths: Paths,
    tables: Tables,
    scratch: Scratch,
    part: int,
    parts: int,
) -> None:
    starts, planes, tof_bins = entries
    bins, slab, width = paths.across.shape[1], scratch.by_slice, scratch.by_slice.shape[1]
    for n, v in enumerate(views):
        shift = value_starts[n] - starts[v * bins]
        for b in range(bins):
            first, stop = starts[v * bins + b], starts[v * bins + b + 1]
            if (b // 16 + n) % parts != part or first == stop:
                continue
            first_row, nodes, middle, node_mm = _node_span(paths, tables, v, b)
            length = np.float32(abs(paths.step_mm[v]) / paths.rays)
            for e in range(np.uintp(first), np.uintp(stop)):
                low, high, weights = _window(tables, v, middle, 1 / node_mm, nodes, tof_bins[e])
                lowest, rise, count, heights, sharpness, scale = _course(
                    tables, b, planes[e], middle, node_mm
                )
                value = fill(values[e + np.uintp(shift)] * scale * length)
                for node in range(low, high, LANES):
                    place = lowest + node * rise
                    above, at = _above(place, heights, sharpness), (place >> 32) * width + node
                    line = value * load(tables.response, weights + node)
                    for k in range(count):
                        add_to(slab, at + k * width, larger(1 - magnitude(above), 0) * line)
                        above -= sharpness
            for node in range(0, nodes, LANES):
                for lane in range(0, paths.lanes, LANES):
                    at, to = (tables.padding + lane) * width + node, node * paths.lanes + lane
                    transpose_block(scratch.by_node, to, paths.lanes, slab, at, width)
                    for k in range(LANES):
                        store(slab, at + k * width, fill(0))
            walk, size = start_walk(paths, v, b), tables.rows_per_node
            low, high = paths.first_row[v, b], paths.stop_row[v, b]
            for lane in range(0, paths.lanes, WIDE):
                for node in range(nodes):
                    column = load_wide(scratch.by_node, node * paths.lanes + lane)
                    row = first_row + node * size
                    for r in range(max(row, low), min(row + size, high)):
                        scatter(image, walk, r, lane, column)


@kernel
def draw_depths(
    depths_mm: np.ndarray,
    uniforms: np.ndarray,
    counts: np.ndarray,
    image: np.ndarray,
    v: int,
    paths: Paths,
    tables: Tables,
    by_node: np.ndarray,
    running: np.ndarray,
) -> None:
    """Places `counts[bin, plane]` events on each line of a view, in proportion to the image."""
    event = 0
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
