"""Kernels that list the weight of every voxel in a few single lines, as rows of a matrix."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.projection.cylinder.line_kernels import coverage_at
from sdprecon.projection.cylinder.paths import Paths
from sdprecon.projection.cylinder.tof_kernels import Tables, node_span, response_table, tof_window


class ObliqueLines(NamedTuple):
    """Lines, each at slice `slice_ + rise * t` and reaching `width` slices to either side."""

    path: np.ndarray
    slice_: np.ndarray
    rise: np.ndarray
    width: np.ndarray
    stretch: np.ndarray


class MatrixRows(NamedTuple):
    """The voxels and weights of one line after another, and where those of each line end.

    Voxels are numbered in an image of `shape`, and one may be listed more than once.
    """

    ends: np.ndarray
    voxels: np.ndarray
    weights: np.ndarray
    shape: tuple[int, int, int]


@helper
def _list_row(
    out: MatrixRows, count: int, lines: ObliqueLines, n: int, paths: Paths, row: int, t_mm: float,
    weight: Any,
) -> int:  # fmt: skip
    """List where line n crosses a row, at its height for t = `t_mm`, and return the new count."""
    v, b = divmod(lines.path[n], paths.across.shape[1])
    nx, ny, nz = out.shape
    width, height = lines.width[n], lines.slice_[n] + lines.rise[n] * t_mm
    weight *= abs(paths.step_mm[v]) * lines.stretch[n] / (paths.rays * width * width)
    lowest = math.floor(height) + 1 - width
    for side in range(2 * paths.rays if weight > 0 else 0):
        across = paths.across[v, b] + row * paths.drift[v] - 1
        across += (side // 2 - (paths.rays - 1) / 2) * paths.ray_spacing[v, b]
        column = math.floor(across) + side % 2
        x, y = (column, row) if paths.axis[v] else (row, column)
        if 0 <= x < nx and 0 <= y < ny:
            for z in range(max(lowest, 0), min(lowest + 2 * width, nz)):
                out.voxels[count] = (x * ny + y) * nz + z
                out.weights[count] = weight * (1 - abs(across - column)) * (width - abs(height - z))
                count += out.weights[count] > 0
    return count


@kernel
def list_lines(out: MatrixRows, lines: ObliqueLines, paths: Paths, coverage: np.ndarray) -> None:
    """List the weights that `project_lines` gives the voxels."""
    count = 0
    for n in range(len(lines.path)):
        v, b = divmod(lines.path[n], paths.across.shape[1])
        for row in range(paths.first_row[v, b], paths.stop_row[v, b]):
            t_mm = paths.t_mm[v, b] + row * paths.step_mm[v]
            weight = coverage_at(coverage, b, t_mm) if len(coverage) else 1.0
            count = _list_row(out, count, lines, n, paths, row, t_mm, weight)
        out.ends[n] = count


@kernel
def list_bins(
    out: MatrixRows, lines: ObliqueLines, paths: Paths, tables: Tables, planes: np.ndarray,
    tof_bins: np.ndarray,
) -> None:  # fmt: skip
    """List the weights that `project_bins` gives the voxels."""
    count, size, response = 0, tables.rows_per_node, tables.response
    for n in range(len(lines.path)):
        v, b = divmod(lines.path[n], paths.across.shape[1])
        first, nodes, middle, node_mm = node_span(paths, tables, v, b)
        table, per_mm, gain = response_table(tables, v, b, tables.plane_segment[planes[n]], node_mm)
        low, high, response_at = tof_window(tables, table, middle, per_mm, nodes, tof_bins[n])
        for node in range(low, high):
            node_row, t_mm = first + node * size, (node - middle) * node_mm
            for row in range(
                max(node_row - size + 1, paths.first_row[v, b]),
                min(node_row + size, paths.stop_row[v, b]),
            ):
                weight = gain * response[response_at + node] * (1 - abs(row - node_row) / size)
                count = _list_row(out, count, lines, n, paths, row, t_mm, weight)
        out.ends[n] = count
