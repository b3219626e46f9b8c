"""The coarse grid on which the object is held, and how a user's image is brought onto it."""

import itertools
import math

import numpy as np

from sdprecon.corrections.scatter.matrices import along, edges, overlaps
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Placement, triple
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout

_VOXELS_PER_RADIUS = 36  # 11.5 mm in a whole-body scanner
_BORE = 0.9  # of the ring's radius
_BEYOND = 0.5  # of the radius; from further outside the rings, a photon must turn too sharply
_MOST_RINGS = 16
_SAMPLES_PER_VOXEL = 3.5


def coarse_rings(layout: Layout) -> tuple[int, float]:
    """Return the number and pitch of the thick rings that fill the scanner's length."""
    scanner = layout.scanner
    length = scanner.rings * scanner.ring_pitch_mm
    wanted = round(length * _VOXELS_PER_RADIUS / (2 * scanner.radius_mm))
    rings = max(1, min(wanted, scanner.rings, _MOST_RINGS))
    return rings, length / rings


def coarse_grid(layout: Layout) -> Grid:
    """Return a centred grid that fills the bore, and reaches well beyond both ends of the rings.

    Its slices are half as thick as `coarse_rings`. With one such ring, voxels are cubes.
    """
    radius = layout.scanner.radius_mm
    rings, pitch = coarse_rings(layout)
    voxel, across = radius / _VOXELS_PER_RADIUS, 2 * math.floor(_BORE * _VOXELS_PER_RADIUS) + 1
    thickness = pitch / 2 if rings > 1 else max(pitch, voxel)
    slices = 2 * math.ceil((rings * pitch / 2 + _BEYOND * radius) / thickness) + 1
    return Grid((across, across, slices), (voxel, voxel, thickness))


def coarse_image(image: Image, layout: Layout, placement: Placement, continued: bool) -> np.ndarray:
    """Return the image's mean in each voxel of `coarse_grid`, with 0 outside the bore.

    A single slice in a single ring stands for a long object. If `continued`, so does an image that
    was cut off at an end of the rings: its last slice goes on beyond that end.
    """
    grid, scanner = coarse_grid(layout), layout.scanner
    values, image_grid = _aligned(image, grid, placement)
    old = [edges(image_grid.axis_mm(axis), image_grid.voxel_mm[axis]) for axis in range(3)]
    half = scanner.rings * scanner.ring_pitch_mm / 2
    flat = scanner.rings == 1 and image_grid.shape[2] == 1
    for end, sign in ((0, -1), (-1, 1)):
        past = sign * old[2][end, end] - half
        if flat or (continued and -scanner.ring_pitch_mm / 2 <= past < 2 * grid.voxel_mm[0]):
            old[2][end, end] = sign * math.inf
    # A fine CT is sampled, since reading all of it would cost more than the simulation.
    steps = _steps(grid, np.array(image_grid.voxel_mm), image_grid.shape)
    values = values[tuple(slice((step - 1) // 2, None, step) for step in steps)]
    for axis, size in enumerate(grid.voxel_mm):
        starts = old[axis][0, :: steps[axis]][: values.shape[axis]]
        sampled = np.array([starts, [*starts[1:], old[axis][1, -1]]])
        values = along(overlaps(edges(grid.axis_mm(axis), size), sampled) / size, values, axis)
    return np.maximum(values, 0) * in_bore(layout)


def in_bore(layout: Layout) -> np.ndarray:
    """Return which columns of `coarse_grid` can hold an object, with shape (x, y, 1)."""
    return coarse_grid(layout).radius_mm()[:, :, None] <= _BORE * layout.scanner.radius_mm


def _steps(grid: Grid, voxel_mm: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How many of an image's voxels each sample stands for, along each axis."""
    steps = grid.voxel_mm[0] / (_SAMPLES_PER_VOXEL * voxel_mm)
    return np.clip(steps, 1, shape).astype(int)


def _aligned(image: Image, grid: Grid, placement: Placement) -> tuple[np.ndarray, Grid]:
    """The image's values with their axes along the scanner's, and the grid that they lie on."""
    try:
        return image.turned_like(placement.affine(grid)).data, image.grid(placement)
    except InputError:
        pass
    # An oblique image is resampled within its bounding box.
    steps = _steps(grid, image.voxel_mm, image.data.shape)
    picked = tuple(slice(None, None, step) for step in steps)
    thinned = Image(image.data[picked], image.affine @ np.diag([*steps, 1]))
    corners = itertools.product(*((-0.5, size - 0.5) for size in image.data.shape), [1])
    places = (np.array([*corners]) @ image.affine[:3].T - placement.origin_ras_mm) * placement.signs
    limit = np.multiply(grid.shape, grid.voxel_mm) / 2
    low, high = np.clip([places.min(axis=0), places.max(axis=0)], -limit, limit)
    voxel = np.full(3, grid.voxel_mm[0] / 2)
    nx, ny, nz = np.maximum(np.ceil((high - low) / voxel), 1).astype(int).tolist()
    box = Grid((nx, ny, nz), triple(voxel), triple((low + high) / 2))
    return thinned.resampled(box.shape, placement.affine(box)).data, box
