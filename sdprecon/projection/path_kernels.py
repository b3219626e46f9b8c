"""Walking a transaxial path: reading z-columns along it, and the transpose."""

from typing import Any

import numpy as np

from sdprecon.compute.jit import helper
from sdprecon.compute.simd import WIDE, add_to, fill_wide, load_wide, prefetch_wide
from sdprecon.projection.paths import Paths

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
    near, far = load_wide(image, at + lane), load_wide(image, at + lane + walk[6])
    return near * (np.float32(1) - fraction) + far * fraction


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
        add_to(image, at + lane, values * (np.float32(1) - fraction))
        add_to(image, at + lane + walk[6], values * fraction)


@helper
def walk_ahead(paths: Paths, v: int, b: int) -> Walk:
    """A walk along the columns that the next bins will be the first to need."""
    _, drift, spacing, rays, border, row_stride, column_stride = start_walk(paths, v, b)
    place = paths.across[v, b] + (3.0 if paths.across[v, -1] > paths.across[v, 0] else -2.0)
    return fixed(place), drift, spacing, rays, border, row_stride, column_stride


@helper
def prefetch_rows(image: np.ndarray, walk: Walk, first: int, stop: int, lanes: int) -> None:
    """The image does not fit in the cache. Spread among arithmetic, fetching it costs nothing."""
    for lane in range(0, lanes, WIDE):
        place, at = walk[0] + first * walk[1], (first + 1) * walk[5] + lane
        while at < (stop + 1) * walk[5] + lane:
            prefetch_wide(image, at + (place >> 32) * walk[6])
            place, at = place + walk[1], at + walk[5]
