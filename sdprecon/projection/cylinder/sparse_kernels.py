"""Kernels that walk the lines of a few bins one by one, with the weights of the dense projectors.

The lanes of a short vector are the few slices that a line touches where it crosses a row of voxels.
The image keeps the grid's own slices. Their weights come from a table over the line's height, which
holds the tubes and the resampling along z too.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import fill_lanes, load_like, total
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder.line_kernels import coverage_at
from sdprecon.projection.cylinder.path_kernels import (
    Walk,
    fixed,
    gather,
    scatter,
    split,
    start_walk,
)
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

    A height counts half ring pitches, and indexes the tables. The weights are linear between whole
    heights. Lines of each width of tube have their own stretch of the tables.
    """

    of_plane: np.ndarray  # (planes,) at t = 0
    plane_segment: np.ndarray
    rise: np.ndarray  # (bins, segments) for each mm of t
    stretch: np.ndarray  # (bins, segments) 1 / cos(theta)
    weights: np.ndarray  # (heights, slices and a vector of zeros)
    lowest: np.ndarray  # (heights,) no slice below it has weight here, or any higher up
    lanes: tuple[int, ...]  # its length is the number of slices that a line may touch in a row


@helper
def _weights(heights: Heights, height: int, lane: int) -> Any:
    """The weights of the slices from `lane` on, at a height in fixed point."""
    zeros, stride = fill_lanes(heights.lanes, 0), heights.weights.shape[1]
    whole, fraction = split(height)
    below = load_like(zeros, heights.weights, whole * stride + lane)
    above = load_like(zeros, heights.weights, whole * stride + stride + lane)
    return below + (above - below) * fraction


def _walkers(back: bool) -> tuple[Any, Any]:
    """Helpers that give one line's sum; or, with `back`, add `value` along the line."""

    @helper
    def visit(
        image: np.ndarray, walk: Walk, row: int, lane: int, weights: Any, zeros: Any, summed: Any
    ) -> Any:
        if back:
            scatter(image, walk, row, lane, weights)
            return summed
        return summed + gather(zeros, image, walk, row, lane) * weights

    @helper
    def whole_line(
        image: np.ndarray, value: np.float32, paths: Paths, heights: Heights, coverage: np.ndarray,
        v: int, b: int, plane: int, _: int,
    ) -> np.float32:  # fmt: skip
        walk = start_walk(paths, v, b)
        summed = zeros = fill_lanes(heights.lanes, 0)
        first, step_mm, t_mm = paths.first_row[v, b], paths.step_mm[v], paths.t_mm[v, b]
        rise = heights.rise[b, heights.plane_segment[plane]]
        height = fixed(heights.of_plane[plane] + rise * (t_mm + first * step_mm))
        climb = fixed(rise * step_mm)
        for row in range(first, paths.stop_row[v, b]):
            lane = heights.lowest[np.uintp(height >> 32)]
            weights = _weights(heights, height, lane)
            if back:
                weights *= value
            if len(coverage):
                weights *= coverage_at(coverage, b, t_mm + row * step_mm)
            summed = visit(image, walk, row, lane, weights, zeros, summed)
            height += climb
        return total(summed)

    @helper
    def tof_bin(
        image: np.ndarray, value: np.float32, paths: Paths, heights: Heights, tables: Tables,
        v: int, b: int, plane: int, k: int,
    ) -> np.float32:  # fmt: skip
        walk = start_walk(paths, v, b)
        summed = zeros = fill_lanes(heights.lanes, 0)
        segment, size = heights.plane_segment[plane], tables.rows_per_node
        first, nodes, middle, node_mm = node_span(paths, tables, v, b)
        table, per_mm, gain = response_table(tables, v, b, segment, node_mm)
        node, stop_node, response_at = tof_window(tables, table, middle, per_mm, nodes, k)
        node = max(node - (size > 1), 0)  # the rows before a node have a share in it
        row = max(first + node * size, paths.first_row[v, b])
        stop = min(first + stop_node * size, paths.stop_row[v, b])
        slope = heights.rise[b, segment] * node_mm
        height, climb = fixed(heights.of_plane[plane] + (node - middle) * slope), fixed(slope)
        scale, per_row = gain * value if back else gain, np.float32(1 / size)
        at = np.uintp(response_at + node)
        while size == 1 and row < stop:
            lane = heights.lowest[np.uintp(height >> 32)]
            weights = _weights(heights, height, lane) * (tables.response[at] * scale)
            summed = visit(image, walk, row, lane, weights, zeros, summed)
            row, height, at = row + 1, height + climb, at + np.uintp(1)
        node_row = first + node * size
        while row < stop:
            lane = heights.lowest[np.uintp(height + min(climb, 0) >> 32)]
            weights = _weights(heights, height, lane) * (tables.response[at] * scale)
            height, at = height + climb, at + np.uintp(1)
            following = _weights(heights, height, lane) * (tables.response[at] * scale)
            change = (following - weights) * per_row
            if row > node_row:
                weights += change * np.float32(row - node_row)
            node_row += size
            while row < min(node_row, stop):
                summed = visit(image, walk, row, lane, weights, zeros, summed)
                row, weights = row + 1, weights + change
        return total(summed)

    return whole_line, tof_bin


def _over_entries(back: bool, tof: bool) -> Any:
    walk_line = _walkers(back)[tof]

    @helper
    def over_entries(
        values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
        heights: Heights, response: Any,
    ) -> None:  # fmt: skip
        starts, planes, tof_bins = entries
        for n in range(len(batch.paths)):
            path = np.uintp(batch.paths[n])
            v, b = divmod(path, np.uintp(paths.across.shape[1]))
            length = abs(paths.step_mm[v]) / paths.rays
            for e in range(starts[path], starts[path + np.uintp(1)]):
                place, plane = np.uintp(batch.places[n] + e - starts[path]), planes[np.uintp(e)]
                scale = np.float32(length * heights.stretch[b, heights.plane_segment[plane]])
                k = tof_bins[np.uintp(e)] if tof else 0
                value = values[place] * scale if back else scale
                found = walk_line(
                    image, value, paths, heights, response, np.intp(v), np.intp(b), plane, k
                )
                if not back:
                    values[place] = found * scale

    return over_entries


_read_lines, _write_lines = _over_entries(False, tof=False), _over_entries(True, tof=False)
_read_bins, _write_bins = _over_entries(False, tof=True), _over_entries(True, tof=True)


@kernel
def project_few_lines(
    out: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, coverage: np.ndarray,
) -> None:  # fmt: skip
    """Fill a batch's places in `out` with what `project_lines` gives for the listed lines."""
    _read_lines(out, image, batch, entries, paths, heights, coverage)


@kernel
def backproject_few_lines(
    values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, coverage: np.ndarray,
) -> None:  # fmt: skip
    """Add the transpose of `project_few_lines` to the padded image."""
    _write_lines(values, image, batch, entries, paths, heights, coverage)


@kernel
def project_few_bins(
    out: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, tables: Tables,
) -> None:  # fmt: skip
    """Fill a batch's places in `out` with what `project_bins` gives."""
    _read_bins(out, image, batch, entries, paths, heights, tables)


@kernel
def backproject_few_bins(
    values: np.ndarray, image: np.ndarray, batch: Batch, entries: Entries, paths: Paths,
    heights: Heights, tables: Tables,
) -> None:  # fmt: skip
    """Add the transpose of `project_few_bins` to the padded image."""
    _write_bins(values, image, batch, entries, paths, heights, tables)
