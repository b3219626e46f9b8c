"""Kernels that walk the lines of a few bins one by one, with the weights of the dense projectors.

The places and factors of 16 rows of voxels are worked out together. In each row, the lanes of a
short vector are then the few slices that the line touches. The image keeps the grid's own slices.
Their weights come from a table over the line's height, which includes tubes and any resampling.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.gather_kernels import fraction, set_places
from sdprecon.compute.index_kernels import quotient
from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    add_to,
    fill,
    fill_lanes,
    lane_numbers,
    larger,
    load,
    load_like,
    store,
    total,
)
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder.line_kernels import coverage_at
from sdprecon.projection.cylinder.paths import Paths
from sdprecon.projection.cylinder.tof_kernels import (
    Entries,
    Tables,
    node_span,
    response_table,
    tof_window,
)


class Heights(NamedTuple):
    """Where each plane's line lies along z, and the weights of the grid's slices there.

    A height counts half ring pitches, and lines of each width of tube have their own range of them.
    The weights are linear between whole heights. So at x above the whole height n they are

        terms[n, 0] + x terms[n, 1] + (x - 1)+ terms[n, 2] + (x - 2)+ terms[n, 3] + ...

    for the slices from `lowest[n]` on. The terms after the second are needed only with TOF, where a
    row takes the weights of the nodes on both of its sides.
    """

    of_plane: np.ndarray  # (planes,) at t = 0
    plane_segment: np.ndarray
    rise: np.ndarray  # (bins, segments) for each mm of t
    stretch: np.ndarray  # (bins, segments) 1 / cos(theta)
    terms: np.ndarray  # (heights, terms, lanes)
    lowest: np.ndarray  # (heights,)
    term_count: tuple[int, ...]  # the lengths of these two are part of the kernel's type
    lanes: tuple[int, ...]


class Scratch(NamedTuple):
    """One thread's buffers. All but the last hold something of each of 16 rows."""

    places: np.ndarray  # int32, of the nearer column
    heights: np.ndarray  # int32, rounded down
    factors: np.ndarray  # the farther column's share, and then the factor of each term
    by_row: np.ndarray  # without TOF, the weight of each row of a path


class Stretch(NamedTuple):
    """So many `rows` of a line, from `first` on and `apart` rows apart, with a node before each.

    Node k has the height `height` + k x `climb`, and the weight `weights[at + k]`. A row takes the
    share `own` of that node's, and `following` of the next one's.
    """

    first: int
    apart: int
    rows: int
    height: float
    climb: float
    weights: np.ndarray
    at: int
    own: np.float32
    following: np.float32


@helper
def _set_factors(scratch: Scratch, heights: Heights, line: Stretch, k: Any, first: int) -> None:
    """Work out the heights and factors of the rows k, of which `first` is the first."""
    own, low = load(line.weights, line.at + first) * line.own, k * line.climb + line.height
    if len(heights.term_count) > 2:
        low += min(line.climb, 0.0)
    set_places(scratch.heights, fill(0), 0, fill(0), 0, low)
    above = fraction(low)
    if len(heights.term_count) == 2:
        store(scratch.factors, LANES, own)
        store(scratch.factors, 2 * LANES, own * above)
        return
    following = load(line.weights, line.at + first + 1) * line.following
    here, there = above + max(-line.climb, 0.0), above + max(line.climb, 0.0)
    store(scratch.factors, LANES, own + following)
    for kink in range(len(heights.term_count) - 1):
        factor = own * larger(here - kink, 0) + following * larger(there - kink, 0)
        store(scratch.factors, (2 + kink) * LANES, factor)


def _over_rows(back: bool) -> Any:
    """A helper that sums the image along a stretch; or, with `back`, adds its weights to it."""

    @helper
    def over_rows(
        image: np.ndarray, line: Stretch, paths: Paths, heights: Heights, scratch: Scratch,
        v: int, b: int,
    ) -> np.float32:  # fmt: skip
        summed = zeros = fill_lanes(heights.lanes, 0)
        lanes, terms = len(heights.lanes), len(heights.term_count)
        axis = paths.axis[v]
        down, across, border = (
            paths.strides[axis],
            paths.strides[1 - axis],
            paths.rows[1 - axis] + 1,
        )
        start, drift = (line.first + 1) * down, paths.drift[v] * line.apart
        for ray in range(paths.rays):
            column = paths.across[v, b] + line.first * paths.drift[v]
            column += (ray - (paths.rays - 1) / 2) * paths.ray_spacing[v, b]
            for first in range(0, line.rows, LANES):
                k = lane_numbers() + first
                place = 0 - larger(-border, 0 - larger(k * drift + column, 0))
                set_places(scratch.places, k, down * line.apart, place, across, fill(0))
                store(scratch.factors, 0, fraction(place))
                _set_factors(scratch, heights, line, k, first)
                for n in range(np.uintp(min(line.rows - first, LANES))):
                    height = np.uintp(np.uint32(scratch.heights[n]))
                    at, to = start + scratch.places[n] + heights.lowest[height], np.intp(height)
                    weights = load_like(zeros, heights.terms, to * terms * lanes)
                    weights *= scratch.factors[LANES + np.intp(n)]
                    for term in range(1, terms):
                        values = load_like(zeros, heights.terms, (to * terms + term) * lanes)
                        weights += values * scratch.factors[(1 + term) * LANES + np.intp(n)]
                    if back:
                        far = weights * scratch.factors[n]
                        add_to(image, at, weights - far)
                        add_to(image, at + across, far)
                    else:
                        near = load_like(zeros, image, at)
                        rise = load_like(zeros, image, at + across) - near
                        summed += (near + rise * scratch.factors[n]) * weights
        return total(summed)

    return over_rows


def _over_entries(back: bool) -> tuple[Any, Any]:
    """Helpers that fill a batch's values without and with TOF; or, with `back`, spread them."""
    over_rows = _over_rows(back)

    @helper
    def over_lines(
        values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
        heights: Heights, scratch: Scratch, coverage: np.ndarray,
    ) -> None:  # fmt: skip
        starts, planes, _ = entries
        for n, path in enumerate(batch.paths):
            v = quotient(path, paths.across.shape[1])
            b = path - v * paths.across.shape[1]
            first, step_mm = paths.first_row[v, b], paths.step_mm[v]
            rows, t_mm = paths.stop_row[v, b] - first, paths.t_mm[v, b] + first * step_mm
            for row in range(rows if len(coverage) else 0):
                scratch.by_row[row] = coverage_at(coverage, b, t_mm + row * step_mm)
            for e in range(starts[path], starts[path + 1]):
                to, segment = batch.places[n] + e - starts[path], heights.plane_segment[planes[e]]
                rise, scale = heights.rise[b, segment], heights.stretch[b, segment] * abs(step_mm)
                scale *= (values[to] if back else 1.0) / paths.rays
                line = Stretch(
                    first, 1, rows, heights.of_plane[planes[e]] + rise * t_mm, rise * step_mm,
                    scratch.by_row, 0, np.float32(scale), np.float32(0),
                )  # fmt: skip
                found = over_rows(image, line, paths, heights, scratch, v, b)
                if not back:
                    values[to] = found

    @helper
    def over_bins(
        values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
        heights: Heights, scratch: Scratch, tables: Tables,
    ) -> None:  # fmt: skip
        starts, planes, tof_bins = entries
        size = tables.rows_per_node
        for n, path in enumerate(batch.paths):
            v = quotient(path, paths.across.shape[1])
            b = path - v * paths.across.shape[1]
            first, nodes, middle, node_mm = node_span(paths, tables, v, b)
            length = abs(paths.step_mm[v]) / (paths.rays * size)
            for e in range(starts[path], starts[path + 1]):
                to, segment = batch.places[n] + e - starts[path], heights.plane_segment[planes[e]]
                table, per_mm, gain = response_table(tables, v, b, segment, node_mm)
                low, high, at = tof_window(tables, table, middle, per_mm, nodes, tof_bins[e])
                climb, found = heights.rise[b, segment] * node_mm, np.float32(0)
                scale = heights.stretch[b, segment] * length * gain * (values[to] if back else 1.0)
                for after in range(size):  # the rows that lie so far after their nodes
                    node = max(low - (after > 0), int(first + after < paths.first_row[v, b]))
                    stop = quotient(paths.stop_row[v, b] - first - after + size - 1, size)
                    line = Stretch(
                        first + node * size + after, size, min(high, stop) - node,
                        heights.of_plane[planes[e]] + (node - middle) * climb, climb,
                        tables.response, at + node,
                        np.float32(scale * (size - after)), np.float32(scale * after),
                    )  # fmt: skip
                    found += over_rows(image, line, paths, heights, scratch, v, b)
                if not back:
                    values[to] = found

    return over_lines, over_bins


(_read_lines, _read_bins), (_write_lines, _write_bins) = _over_entries(False), _over_entries(True)


@kernel
def project_few_lines(
    out: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, scratch: Scratch, coverage: np.ndarray,
) -> None:  # fmt: skip
    """Fill a batch's places in `out` with what `project_lines` gives for the listed lines."""
    _read_lines(out, image, batch, entries, paths, heights, scratch, coverage)


@kernel
def backproject_few_lines(
    values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, scratch: Scratch, coverage: np.ndarray,
) -> None:  # fmt: skip
    """Add the transpose of `project_few_lines` to the padded image."""
    _write_lines(values, image, batch, entries, paths, heights, scratch, coverage)


@kernel
def project_few_bins(
    out: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, scratch: Scratch, tables: Tables,
) -> None:  # fmt: skip
    """Fill a batch's places in `out` with what `project_bins` gives."""
    _read_bins(out, image, batch, entries, paths, heights, scratch, tables)


@kernel
def backproject_few_bins(
    values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, scratch: Scratch, tables: Tables,
) -> None:  # fmt: skip
    """Add the transpose of `project_few_bins` to the padded image."""
    _write_bins(values, image, batch, entries, paths, heights, scratch, tables)
