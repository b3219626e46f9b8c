"""Attenuation factors from an attenuation map, with checks of the map's unit and position.

Where a function takes `doubts`, it appends to that list any warnings for the user.
"""

import math
from dataclasses import replace

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Placement, default_grid
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout

WATER_PER_MM = 0.0096

_BREAK_HU, _BONE_PER_MM_PER_HU = 47, 5.1e-6  # the usual values for a CT at 120 kVp
_TISSUE = {"1/cm": (0.05, 0.25), "1/mm": (0.005, 0.025)}
_AIR_HU = -500


def per_mm(image: Image, stated: str | None, doubts: list[str]) -> Image:
    """Convert an attenuation map in 1/cm, 1/mm or Hounsfield units (HU) to 1/mm at 511 keV.

    The unit is `stated`, or else the image's own. With neither it is guessed from the values, and
    the guess is noted in `doubts`. `InputError` is raised if it cannot be guessed, or if the values
    contradict it. HU are converted by the usual bilinear rule for a CT at 120 kVp. Negative results
    become zero.
    """
    values: np.ndarray = np.asarray(image.data, np.float32)
    unit = stated or image.unit
    if unit not in ("", "HU", *_TISSUE):
        raise InputError(f"its unit is {unit}, not one of attenuation")
    positive = values[values > 0]
    tissue = 0.0
    if positive.size:
        tissue = float(np.median(positive[positive >= 0.2 * np.percentile(positive, 99)]))
    seen = next((name for name, (low, high) in _TISSUE.items() if low <= tissue <= high), None)
    seen = "HU" if values.min() < _AIR_HU else seen
    evidence = f"its values run from {values.min():.3g} to {values.max():.3g}"
    water = "water is 0.096 /cm, 0.0096 /mm or 0 HU"
    if not unit:
        if seen is None:
            raise InputError(f"{evidence}, and {water}; state its `unit`")
        unit = seen
        doubts.append(f"attenuation_map: taken to be in {unit}, since {evidence}")
    elif seen not in (None, unit):
        raise InputError(f"its unit is given as {unit}, but {evidence}, as in {seen} ({water})")
    if unit == "HU":
        soft = WATER_PER_MM * (1 + np.minimum(values, _BREAK_HU) / 1000)
        values = soft + _BONE_PER_MM_PER_HU * np.maximum(values - _BREAK_HU, 0)
    elif values.min() < -0.25 * max(tissue, 1e-6) or tissue > 10 * _TISSUE[unit][1]:
        raise InputError(f"{evidence}, which is not attenuation in {unit} ({water})")
    elif unit == "1/cm":
        values = values / 10
    return Image(np.maximum(values, 0), image.affine, "1/mm")


def require_centred(image: Image, placement: Placement) -> None:
    """Raise `InputError` if a map's middle is plainly not near the scanner's centre.

    The limit is a quarter of the map's extent along each axis; z is not checked for a single slice.
    The likely cause is a map in other coordinates, with `input.origin_ras_mm` left out.
    """
    half = np.abs(image.affine[:3, :3]) @ image.data.shape / 2
    limit = half * [0.5, 0.5, math.inf if _one_slice(image) else 0.5]
    if (np.abs(image.centre_ras_mm - placement.origin_ras_mm) > limit).any():
        middle = ", ".join(f"{value:.1f}" for value in image.centre_ras_mm)
        raise InputError(
            f"its middle is at RAS [{middle}] mm, far from the scanner's centre; "
            "give that centre in the map's coordinates as input.origin_ras_mm"
        )


def survival(image: Image, layout: Layout, placement: Placement, doubts: list[str]) -> np.ndarray:
    """Return the probability that both photons escape along each line: exp(-integral of the map).

    The map must already be in 1/mm (see `per_mm`); that is not checked here. The result has shape
    (views, bins, planes), and multiplies the expected counts: it is the reciprocal of an
    attenuation correction factor. Whatever lies outside the map is taken as air.
    """
    from sdprecon.projection.projector import make_projector

    if layout.scanner.rings == 1 and _one_slice(image):
        x, y, _ = placement.origin_ras_mm
        placement = replace(placement, origin_ras_mm=(x, y, float(image.centre_ras_mm[2])))
    grid = _grid(image, layout, placement)
    if not image.lies_on(grid.shape, placement.affine(grid)):
        doubts.append(f"attenuation_map: resampled to {grid.shape} voxels in the scanner's frame")
    reach = np.abs(image.affine[2, :3]) @ image.data.shape / 2
    shift = abs(image.centre_ras_mm[2] - placement.origin_ras_mm[2])
    if shift + grid.axis_mm(2)[-1] > reach:
        doubts.append("attenuation_map: it is shorter than the scanner; the rest is taken as air")
    if layout.scanner.rings > 1:
        # The end rings' tubes reach one slice beyond the usual ones.
        grid = replace(grid, shape=(grid.shape[0], grid.shape[1], grid.shape[2] + 2))
    values = image.resampled(grid.shape, placement.affine(grid)).data
    if image.data.any() and not values.any():
        raise InputError("it lies outside the scanner; check input.origin_ras_mm")
    integrals = make_projector(replace(layout, tof=None), grid, threads=1).forward(values)
    return np.exp(np.negative(integrals, out=integrals), out=integrals)


def _one_slice(image: Image) -> bool:
    return image.turned_like(np.eye(4)).data.shape[2] == 1


def _grid(image: Image, layout: Layout, placement: Placement) -> Grid:
    """The map's own columns, unless they are oblique or needlessly fine, in the usual slices."""
    usual = default_grid(layout)
    try:
        own = image.grid(placement)
    except InputError:
        return usual
    if min(own.voxel_mm[:2]) < usual.voxel_mm[0] / 2:
        return usual
    return Grid(
        (own.shape[0], own.shape[1], usual.shape[2]),
        (own.voxel_mm[0], own.voxel_mm[1], usual.voxel_mm[2]),
        (own.centre_mm[0], own.centre_mm[1], 0.0),
    )
