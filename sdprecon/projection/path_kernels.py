"""Walking a transaxial path: reading z-columns along it, and the transpose."""

from typing import Any

import numpy as np

from sdprecon.projection.jit import helper
from sdprecon.projection.paths import Paths
from sdprecon.projection.simd import add_to, fill_wide, load_wide

Walk = tuple[int, int, int, int, int, int, int]


@helper
def fixed(place: float) -> int:
    """Positions step in fixed point, which keeps the floating-point units free for vectors."""
    return int(place * 2.0**32)


@helper
def split(place: int) -> tuple[int, np.float32]:
    """The whole part and the fraction of a fixed-point position."""
    return place >> 32, np.float32(place & 0xFFFFFFFF) * np.float32(2.0**-32)


@helper
def start_walk(paths: Paths, v: int, b: int) -> Walk:
    """The numbers that `gather` and `scatter` need, small enough to stay in registers."""
    axis = paths.axis[v]
    spacing = paths.ray_spacing[v, b]
    first_ray = paths.across[v, b] - spacing * (paths.rays - 1) / 2
    drift, border = fixed(paths.drift[v]), (paths.rows[1 - axis] + 1) << 32
    row_stride, column_stride = paths.strides[axis], paths.strides[1 - axis]
    return fixed(first_ray), drift, fixed(spacing), paths.rays, border, row_stride, column_stride


@helper
def _locate(walk: Walk, row: int, ray: int) -> tuple[int, np.float32]:
    first_ray, drift, spacing, _, border, row_stride, column_stride = walk
    column, fraction = split(min(max(first_ray + row * drift + ray * spacing, 0), border))
    return (row + 1) * row_stride + column * column_stride, fraction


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
