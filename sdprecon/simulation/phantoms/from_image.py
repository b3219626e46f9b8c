"""Turns a user's activity image into a phantom."""

import logging
from dataclasses import replace

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Placement, triple
from sdprecon.geometry.image import Image
from sdprecon.simulation.phantoms.phantom import WATER_PER_MM, Phantom

log = logging.getLogger(__name__)

_MOST_NEGATIVE = 0.1  # of the positive total: more than filtered back projection leaves in a body
_NOTABLE_LOSS, _NOTABLY_IN_AIR = 0.005, 0.2
_SUPPORT_LEVEL = 0.05  # of the typical activity: low enough for the scalp and the lungs' walls


def phantom_from_image(
    image: Image, grid: Grid, slice_index: int | None = None
) -> tuple[Phantom, Placement]:
    """Return a phantom with the image's activity, and the placement that goes with it.

    The image is centred in the scanner and resampled onto the grid. The body, meaning the active
    voxels and whatever they enclose, attenuates as water does, and there are no ROIs. With the
    returned placement, the phantom overlays the image in RAS coordinates. Slight negative values
    are set to 0, and a substantially negative image is refused.

    A grid of one slice takes the axial slice `slice_index`, counted from 0 at the inferior end
    whatever the order in the file; the default is the middle one. The slice of an oblique image is
    laid flat by turning it about its centre.
    """
    image = image.turned_like(np.eye(4))
    if grid.shape[2] == 1:
        image = _axial_slice(image, slice_index, grid.voxel_mm[2])
    elif slice_index is not None:
        raise InputError(f"a slice can be chosen only for a 2D grid, not {grid.shape[2]} slices")
    image = replace(image, data=_as_activity(image.data))
    origin = image.centre_ras_mm
    if grid.shape[2] == 1:
        origin[2] += grid.centre_mm[2]  # the slice must meet the grid's, wherever that is
    placement = Placement("HFS", triple(origin))
    affine = placement.affine(grid)
    activity = np.ascontiguousarray(image.resampled(grid.shape, affine).data)
    if not activity.any():
        raise InputError("none of the phantom image's activity lies inside the image grid")
    lost = _fraction_outside(image, grid, affine)
    if lost > _NOTABLE_LOSS:
        log.warning("%.1f %% of the phantom's activity lies outside the image grid", 100 * lost)
    return Phantom(activity, _support(activity) * np.float32(WATER_PER_MM), {}), placement


def with_attenuation(phantom: Phantom, mu: Image, affine: np.ndarray) -> Phantom:
    """Return the phantom with a map in 1/mm as its attenuation. `affine` is that of its grid.

    The map is placed by its own affine. A map of one slice serves a 2D phantom at any height.
    """
    mu, shape = mu.turned_like(np.eye(4)), phantom.activity.shape
    if shape[2] == 1:
        place = np.linalg.solve(mu.affine, affine @ [(shape[0] - 1) / 2, (shape[1] - 1) / 2, 0, 1])
        mu = _axial_slice(
            mu, round(place[2]) if mu.data.shape[2] > 1 else 0, abs(affine[2, 2]), "map"
        )
        mu.affine[2, 3] = affine[2, 3]
    values = mu.resampled(shape, affine).data
    in_air = phantom.activity.sum(where=values < 0.05 * WATER_PER_MM) / phantom.activity.sum()
    if mu.data.any() and not values.any():
        raise InputError(
            "by its affine it lies outside the image grid; it must overlay the phantom"
        )
    if in_air > _NOTABLY_IN_AIR:
        log.warning("%.0f %% of the phantom's activity lies where its map is air", 100 * in_air)
    return replace(phantom, attenuation_per_mm=values)


def _axial_slice(
    image: Image, index: int | None, thickness_mm: float, what: str = "phantom image"
) -> Image:
    slices = image.data.shape[2]
    if index is None:
        index = slices // 2
    if not 0 <= index < slices:
        raise InputError(f"the {what} has axial slices 0..{slices - 1}, and no slice {index}")
    data = image.data[:, :, index : index + 1]
    if not data.any():
        raise InputError(f"slice {index} of the {what} is zero everywhere")
    middle = np.array([*(np.array(data.shape[:2]) - 1) / 2, 0])
    centre = image.affine @ [middle[0], middle[1], index, 1]
    # The in-plane steps keep their lengths and the angle between them, and nearly their directions.
    steps = image.affine[:3, :2]
    basis, _ = np.linalg.qr(steps)
    left, _, right = np.linalg.svd(basis[:2])
    affine = np.diag([1, 1, thickness_mm, 1.0])
    affine[:2, :2] = left @ right @ basis.T @ steps
    affine[:3, 3] = centre[:3] - affine[:3, :3] @ middle
    return Image(data, affine, image.unit)


def _as_activity(data: np.ndarray) -> np.ndarray:
    bad = data.size - np.count_nonzero(np.isfinite(data))
    if bad:
        raise InputError(f"the phantom image is NaN or infinite in {bad} of its voxels")
    activity = np.maximum(data, 0).astype(np.float32)
    positive = activity.sum(dtype=np.float64)
    negative = -np.minimum(data, 0).sum(dtype=np.float64)
    if negative > _MOST_NEGATIVE * positive:
        raise InputError(
            f"the phantom image is substantially negative (down to {data.min():g}), "
            "so it is not an activity image"
        )
    if positive == 0:
        raise InputError("the phantom image is zero everywhere")
    if negative > 0:
        log.warning("the phantom image's negative values (down to %g) are set to 0", data.min())
    return activity


def _fraction_outside(image: Image, grid: Grid, affine: np.ndarray) -> float:
    to_grid = np.linalg.solve(affine, image.affine)
    i, j = np.ogrid[: image.data.shape[0], : image.data.shape[1]]
    outside = 0.0
    for k in range(image.data.shape[2]):
        beyond = np.zeros(image.data.shape[:2], bool)
        for row, count in zip(to_grid[:3], grid.shape, strict=True):
            index = row[0] * i + row[1] * j + row[2] * k + row[3]
            beyond |= np.abs(index - (count - 1) / 2) > count / 2
        outside += image.data[:, :, k][beyond].sum(dtype=np.float64)
    return float(outside / image.data.sum(dtype=np.float64))


def _support(activity: np.ndarray) -> np.ndarray:
    """Where the body is: the active voxels, and whatever they enclose in each slice."""
    from scipy import ndimage

    # The median of the voxels above the mean is moved neither by hot spots nor by empty space.
    typical = np.median(activity[activity >= min(activity.mean(), activity.max())])
    in_plane = ndimage.generate_binary_structure(2, 1)[:, :, None]
    return np.ascontiguousarray(
        ndimage.binary_fill_holes(activity > _SUPPORT_LEVEL * typical, in_plane)
    )
