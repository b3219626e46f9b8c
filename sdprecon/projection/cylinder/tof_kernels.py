"""Kernels of the time-of-flight (TOF) projector, which visits only the bins of a `TofBins`.

For each transaxial path (see `paths`) the image is read once into a slab, a 2D array indexed by
[slice, node]. A node is a sample of the position t along the path. The nodes lie a few image rows
apart, which is finer than the wide TOF response can resolve, and a row is shared linearly between
the two nearest. A bin is then a short sum over the nodes near its centre, taken a vector at a time.
All lines of a segment have the same slope in the slab, so their weights are computed once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    NATIVE,
    add_to,
    fill,
    fill_native,
    fill_width,
    larger,
    load_like,
    load_native,
    magnitude,
    native_numbers,
    store,
    store_first,
    total,
    transpose_native,
)
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder.path_kernels import (
    fixed,
    gather,
    prefetch_rows,
    scatter,
    split,
    start_walk,
    walk_ahead,
)
from sdprecon.projection.cylinder.paths import Paths

PHASE_BITS = 6  # the response is tabulated at 64 positions between two nodes
MARGIN = 2 * NATIVE  # zeros on each side of a table of the response
SUMS = 64


Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # the fields of `TofBins`


Climb = tuple[float, int, float]  # slices for each node, the tube's half width, the node at t = 0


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
    reach: np.ndarray  # (tables,) nodes on each side of a centre that have weight
    response: np.ndarray  # flat (tables, phases, tabulated); node reach + `MARGIN` is the centre's
    tabulated: int
    tof_stretch: np.ndarray  # (bins, segments) mm on the TOF axis for each mm of t
    table_mm: np.ndarray  # (tables,) the length of a node on the TOF axis that each is for
    view_table: np.ndarray  # (views,) with the next, it adds up to a line's table, rounded down
    line_table: np.ndarray  # (bins, segments)


class Scratch(NamedTuple):
    """One thread's working buffers, which hold a path's slab in both orders of its axes.

    For each vector of nodes, `shares` has the present segment's weights of the slices that it
    touches, and `corners` has the place of the lowest, from a plane's own slice.
    """

    by_node: np.ndarray  # (nodes, lanes)
    by_slice: np.ndarray  # (padded slices, nodes)
    shares: np.ndarray
    corners: np.ndarray
    windows: np.ndarray  # (TOF bins, 3) the first and stop vector that each sees, and its weights
    sums: np.ndarray  # a vector for each of `SUMS` entries


class SegmentEntries(NamedTuple):
    """The entries of one path and segment, whose values begin at `place`, and what they share."""

    planes: np.ndarray
    tof_bins: np.ndarray
    place: int
    climb: Climb
    vectors: int  # of nodes
    scale: np.float32  # 1 / cos(theta), over the tube's half width
    length: np.float32  # of one ray in one row
    plane_slice: np.ndarray
    response: np.ndarray


@helper
def node_span(paths: Paths, tables: Tables, v: int, b: int) -> tuple[int, int, float, float]:
    """Return a path's row of node 0, its number of nodes, its node at t = 0, and a node's mm."""
    size = tables.rows_per_node
    first, step = paths.first_row[v, b] // size * size, paths.step_mm[v]
    nodes = (paths.stop_row[v, b] - first + size - 2) // size + NATIVE & -NATIVE
    t_mm = paths.t_mm[v, b] + first * step
    return first, nodes, -t_mm / (size * step), size * step


@helper
def _read_nodes(
    by_node: np.ndarray, image: np.ndarray, paths: Paths, tables: Tables, v: int, b: int, to: int
) -> None:
    first, nodes, _, _ = node_span(paths, tables, v, b)
    walk, size = start_walk(paths, v, b), tables.rows_per_node
    low, high, per_row = paths.first_row[v, b], paths.stop_row[v, b], np.float32(1 / size)
    zeros = fill_width(paths.width, 0)
    for lane in range(0, paths.lanes, LANES * len(paths.width)):
        carried = zeros
        for node in range(nodes):
            summed, carried, row = carried, zeros, first + node * size
            for r in range(max(row, low), min(row + size, high)):
                column = gather(zeros, image, walk, r, lane)
                summed += column
                carried += column * (np.float32(r - row) * per_row)
            store(by_node, node * by_node.shape[1] + to + lane, summed - carried)


@helper
def _write_nodes(
    by_node: np.ndarray, image: np.ndarray, paths: Paths, tables: Tables, v: int, b: int
) -> None:
    """The transpose of `_read_nodes`."""
    first, nodes, _, _ = node_span(paths, tables, v, b)
    walk, size = start_walk(paths, v, b), tables.rows_per_node
    low, high, per_row = paths.first_row[v, b], paths.stop_row[v, b], np.float32(1 / size)
    zeros = fill_width(paths.width, 0)
    for lane in range(0, paths.lanes, LANES * len(paths.width)):
        for node in range(nodes):
            here, row = load_like(zeros, by_node, node * paths.lanes + lane), first + node * size
            rise = load_like(zeros, by_node, min(node + 1, nodes - 1) * paths.lanes + lane) - here
            for r in range(max(row, low), min(row + size, high)):
                scatter(image, walk, r, lane, here + rise * (np.float32(r - row) * per_row))


@helper
def response_table(
    tables: Tables, v: int, b: int, segment: int, node_mm: float
) -> tuple[int, float, np.float32]:
    """Return a line's table, its nodes for each mm of the TOF axis, and a factor of its weights.

    The table's nodes may be a little longer or shorter. The factor keeps the bins' sum at 1.
    """
    table = int(tables.view_table[v] + tables.line_table[b, segment])
    per_mm = 1 / (node_mm * tables.tof_stretch[b, segment])
    return table, per_mm, np.float32(tables.table_mm[table] * abs(per_mm))


@helper
def tof_window(
    tables: Tables, table: int, middle: float, per_mm: float, nodes: int, tof_bin: int
) -> tuple[int, int, int]:
    """Return the first and stop node that a TOF bin sees, and the place of node 0's weight."""
    place = fixed(middle + tables.centres_mm[tof_bin] * per_mm) + (1 << 31 - PHASE_BITS)
    centre, phase = place >> 32, place >> 32 - PHASE_BITS & (1 << PHASE_BITS) - 1
    reach = tables.reach[table]
    weights = ((table << PHASE_BITS) + phase) * tables.tabulated + reach + MARGIN - centre
    return max(centre - reach, 0), min(centre + reach + 2, nodes), weights


@helper
def _find_window(
    windows: np.ndarray,
    tables: Tables,
    table: int,
    middle: float,
    per_mm: float,
    nodes: int,
    k: int,
) -> None:
    low, high, windows[k, 2] = tof_window(tables, table, middle, per_mm, nodes, k)
    first, stop = low // NATIVE, (high + NATIVE - 1) // NATIVE
    # Whole windows all get the same length, so that the CPU foresees where their loops end.
    length = 2 * tables.reach[table] + 2
    if high - low == length:
        stop = min(first + (length + 2 * NATIVE - 2) // NATIVE, nodes // NATIVE)
    windows[k, 0], windows[k, 1] = first, stop


@helper
def _find_shares(scratch: Scratch, climb: Climb, vectors: int, count: int) -> None:
    """Tabulate the weights of the `count` slices that each vector of a segment's nodes touches."""
    slope, step, middle = climb
    dip = min(slope, 0.0) * (NATIVE - 1) + 1 - step
    sharpness = np.float32(1) if step == 1 else np.float32(0.5)
    heights, place = native_numbers() * slope - dip, fixed(dip - middle * slope)
    for vector in range(vectors):
        slice_, fraction = split(place)
        scratch.corners[np.uintp(vector)] = (vector * scratch.by_slice.shape[1] + slice_) * NATIVE
        above = (heights + fraction) * sharpness
        for n in range(count):
            store(scratch.shares, (vector * count + n) * NATIVE, larger(1 - magnitude(above), 0))
            above -= sharpness
        place += NATIVE * fixed(slope)


@helper
def _read_entry(scratch: Scratch, response: np.ndarray, plane_at: int, k: int, count: int) -> Any:
    """The lanes' partial sums for TOF bin k of the plane whose slice is at `plane_at`."""
    summed, weights = fill_native(0), scratch.windows[k, 2]
    vector, high = scratch.windows[k, 0], scratch.windows[k, 1]
    while vector < high:
        at = plane_at + scratch.corners[np.uintp(vector)]
        share, line = vector * count * NATIVE, fill_native(0)
        for n in range(0, count * NATIVE, NATIVE):
            line += load_native(scratch.shares, share + n) * load_native(scratch.by_slice, at + n)
        summed += line * load_native(response, weights + vector * NATIVE)
        # This step is 1, but LLVM cannot see that, and so does not unroll the loop.
        vector += scratch.by_slice.shape[2] // NATIVE
    return summed


@helper
def _write_entry(
    scratch: Scratch, response: np.ndarray, plane_at: int, k: int, count: int, value: np.float32
) -> None:
    """The transpose of `_read_entry`."""
    vector, high, weights = scratch.windows[k, 0], scratch.windows[k, 1], scratch.windows[k, 2]
    while vector < high:
        at, share = plane_at + scratch.corners[np.uintp(vector)], vector * count * NATIVE
        line = load_native(response, weights + vector * NATIVE) * value
        for n in range(0, count * NATIVE, NATIVE):
            add_to(scratch.by_slice, at + n, load_native(scratch.shares, share + n) * line)
        vector += scratch.by_slice.shape[2] // NATIVE


def _over_entries(back: bool) -> Any:
    """A helper that sums the slab into one path's values; or, with `back`, spreads them over it."""

    @helper
    def over_group(values: np.ndarray, group: SegmentEntries, scratch: Scratch, count: int) -> None:
        _find_shares(scratch, group.climb, group.vectors, count)
        for first in range(0, len(group.planes), SUMS):
            size, to = min(SUMS, len(group.planes) - first), group.place + first
            for n in range(np.uintp(size)):
                plane_at = group.plane_slice[group.planes[np.uintp(first) + n]] * NATIVE
                k = group.tof_bins[np.uintp(first) + n]
                if back:
                    value = values[np.uintp(to) + n] * (group.scale * group.length)
                    _write_entry(scratch, group.response, plane_at, k, count, value)
                else:
                    summed = _read_entry(scratch, group.response, plane_at, k, count)
                    store(scratch.sums, np.intp(n) * NATIVE, summed)
            # Adding up a vector's lanes takes long, so the CPU is given many of them at once.
            for n in range(np.uintp(0 if back else size)):
                summed = load_native(scratch.sums, np.intp(n) * NATIVE)
                values[np.uintp(to) + n] = total(summed) * group.scale * group.length

    @helper
    def over_entries(
        values: np.ndarray, to: int, entries: Entries, scratch: Scratch, image: np.ndarray,
        paths: Paths, tables: Tables, v: int, b: int,
    ) -> None:  # fmt: skip
        starts, planes, tof_bins = entries
        path = v * paths.across.shape[1] + b
        e, stop, windows = starts[path], starts[path + 1], scratch.windows
        row, nodes, middle, node_mm = node_span(paths, tables, v, b)
        length = np.float32(abs(paths.step_mm[v]) / paths.rays)
        ahead, few = walk_ahead(paths, v, b), max(paths.rows) // len(tables.step) + 1
        found_for = 0.0  # the stretch that all the windows are for
        while e < stop:
            segment, end = tables.plane_segment[planes[np.uintp(e)]], e + 1
            while end < stop and tables.plane_segment[planes[np.uintp(end)]] == segment:
                end += 1
            table, per_mm, gain = response_table(tables, v, b, segment, node_mm)
            stretch = tables.tof_stretch[b, segment]
            if stretch != 1 and end - e < len(windows):  # too few entries to need every window
                for n in range(np.uintp(e), np.uintp(end)):
                    _find_window(windows, tables, table, middle, per_mm, nodes, tof_bins[n])
                found_for = 0.0
            elif stretch != found_for:
                for k in range(np.uintp(len(windows))):
                    _find_window(windows, tables, table, middle, per_mm, nodes, k)
                found_for = stretch
            step, slope = tables.step[segment], tables.rise[b, segment] * node_mm
            last = min(row + few, paths.stop_row[v, b])
            prefetch_rows(image, ahead, row, last, paths.lanes, paths.width)
            group = SegmentEntries(
                planes[e:end], tof_bins[e:end], to + e - starts[path], (slope, step, middle),
                nodes // NATIVE, tables.stretch[b, segment] / np.float32(step), length * gain,
                tables.plane_slice, tables.response,
            )  # fmt: skip
            # With a constant number of slices the innermost loop is unrolled.
            count = math.ceil(abs(slope) * (NATIVE - 1)) + 2 * step - (slope == 0)
            if count == 1:
                over_group(values, group, scratch, 1)
            elif count <= 3:
                over_group(values, group, scratch, 3)
            elif count == 4:
                over_group(values, group, scratch, 4)
            elif count == 5:
                over_group(values, group, scratch, 5)
            else:
                over_group(values, group, scratch, count)
            e, row = end, row + few

    return over_entries


_read_entries, _write_entries = _over_entries(back=False), _over_entries(back=True)


@kernel
def project_bins(
    out: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    tables: Tables, scratch: Scratch,
) -> None:  # fmt: skip
    """Fill a batch's places in `out` with the TOF-weighted line integrals of the padded image."""
    slab, width = scratch.by_slice, scratch.by_slice.shape[1]
    for n, path in enumerate(batch.paths):
        v, b = divmod(path, paths.across.shape[1])
        size = entries[0][path + 1] - entries[0][path]
        if size == 0 or paths.first_row[v, b] == paths.stop_row[v, b]:
            for at in range(0, size, LANES):
                store_first(out, batch.places[n] + at, size - at, fill(0))
            continue
        _read_nodes(scratch.by_node, image, paths, tables, v, b, 0)
        for node in range(0, node_span(paths, tables, v, b)[1], NATIVE):
            for lane in range(0, paths.lanes, NATIVE):
                to, at = (tables.padding + lane) * NATIVE + node * width, node * paths.lanes + lane
                transpose_native(slab, to, NATIVE, scratch.by_node, at, paths.lanes)
        _read_entries(out, batch.places[n], entries, scratch, image, paths, tables, v, b)


@kernel
def backproject_bins(
    image: np.ndarray, values: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    tables: Tables, scratch: Scratch,
) -> None:  # fmt: skip
    """Add the transpose of `project_bins` to the padded image."""
    slab, width = scratch.by_slice, scratch.by_slice.shape[1]
    for n, path in enumerate(batch.paths):
        v, b = divmod(path, paths.across.shape[1])
        size = entries[0][path + 1] - entries[0][path]
        if size == 0 or paths.first_row[v, b] == paths.stop_row[v, b]:
            continue
        _write_entries(values, batch.places[n], entries, scratch, image, paths, tables, v, b)
        for node in range(0, node_span(paths, tables, v, b)[1], NATIVE):
            for lane in range(0, paths.lanes, NATIVE):
                at, to = (tables.padding + lane) * NATIVE + node * width, node * paths.lanes + lane
                transpose_native(scratch.by_node, to, paths.lanes, slab, at, NATIVE)
                for k in range(NATIVE):
                    store(slab, at + k * NATIVE, fill_native(0))
        _write_nodes(scratch.by_node, image, paths, tables, v, b)


@kernel
def draw_positions(
    t_mm: np.ndarray,
    uniforms: np.ndarray,
    counts: np.ndarray,
    image: np.ndarray,
    v: int,
    paths: Paths,
    tables: Tables,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Fill `t_mm` with positions t for `counts[bin, plane]` events on each line of view `v`.

    Each event lands on a node, with a probability in proportion to the padded `image` there.
    `uniforms` holds one random number in [0, 1) for each event. Events are written line after line.
    """
    by_node, running = scratch
    event = 0
    for b in range(counts.shape[0]):
        _, nodes, middle, node_mm = node_span(paths, tables, v, b)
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
                t_mm[event] = (below - middle) * node_mm
                event += 1
