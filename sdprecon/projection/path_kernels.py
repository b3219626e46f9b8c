"""Walking a transaxial path: reading z-columns along it, and the transpose."""

from typing import Any

import numpy as np

from sdprecon.projection.jit import helper
from sdprecon.projection.paths import Paths
from sdprecon.projection.simd import add_to, fill_wide, load_wide

Walk = tuple[float, float, float, int, float, int, int]


@helper
def start_walk(paths: Paths, v: int, b: int) -> Walk:
    """The numbers that `gather` and `scatter` need, small enough to stay in registers."""
    axis = paths.axis[v]
    spacing = paths.ray_spacing[v, b]
    first_ray = paths.across[v, b] - spacing * (paths.rays - 1) / 2
    border = paths.rows[1 - axis] + 1.0
    row_stride, column_stride = paths.strides[axis], paths.strides[1 - axis]
    return first_ray, paths.drift[v], spacing, paths.rays, border, row_stride, column_stride


@helper
def _locate(walk: Walk, row: int, ray: int) -> tuple[int, np.float32]:
    first_ray, drift, spacing, _, border, row_stride, column_stride = walk
    place = min(max(first_ray + row * drift + ray * spacing, 0.0), border)
    column = int(place)
    return (row + 1) * row_stride + column * column_stride, np.float32(place - column)


@helper
def _one_ray(image: np.ndarray, walk: Walk, row: int, ray: int, lane: int) -> Any:
    at, fraction = _locate(walk, row, ray)
    near = load_wide(image, at + lane)
    return near + (load_wide(image, at + lane + walk[6]) - near) * fraction


@helper
def gather(image: np.ndarray, walk: Walk, row: int, lane: int) -> Any:
    """48 slices from `lane` on, where the path crosses `row`, summed over its rays."""
    if walk[3] == 1:
        return _one_ray(image, walk, row, 0, lane)
    summed = fill_wide(0)
    for ray in range(walk[3]):
        summed += _one_ray(image, walk, row, ray, lane)
    return summed


@helper
def scatter(image: np.ndarray, walk: Walk, row: int, lane: int, values: Any) -> None:
    for ray in range(walk[3]):
        at, fraction = _locate(walk, row, ray)
        far = values * fraction
        add_to(image, at + lane, values - far)
        add_to(image, at + lane + walk[6], far)
