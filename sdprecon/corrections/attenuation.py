"""Attenuation factors from an attenuation map, with checks of the map's unit and position.

Where a function takes `doubts`, it appends to that list any warnings for the user.
"""

from dataclasses import replace

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.corrections import hounsfield
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Placement, default_grid
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout

WATER_PER_MM = hounsfield.WATER_PER_MM

_TISSUE = {"1/cm": (0.05, 0.25), "1/mm": (0.005, 0.025)}
_AIR_HU = -500
_STEPS, _STEPS_PER_CM = "1e-4/cm", 10_000  # as the mMR stores its maps


def per_mm(image: Image, stated: str | None, doubts: list[str], kvp: float | None = None) -> Image:
    """Convert an attenuation map in 1/cm, 1/mm, 1e-4/cm or Hounsfield units (HU) to 1/mm.

    The unit is `stated`, or else the image's own. With neither it is guessed from the values, and
    the guess is noted in `doubts`. `InputError` is raised if it cannot be guessed, or if the values
    contradict it. HU are converted for a CT whose tube had the voltage `kvp`, by default 120.
    Negative results become zero.
    """
    values: np.ndarray = np.asarray(image.data, np.float32)
    unit = stated or image.unit
    if unit == _STEPS:  # a DICOM map that is known as such has been scaled already
        values, unit = values / (1 if image.unit == "1/cm" else _STEPS_PER_CM), "1/cm"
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
    if not seen and _TISSUE["1/cm"][0] < tissue / _STEPS_PER_CM < _TISSUE["1/cm"][1]:
        water += f", and 960 in the mMR's unit {_STEPS}"
    if not unit:
        if seen is None:
            raise InputError(f"{evidence}, and {water}; state its `unit`")
        unit = seen
        doubts.append(f"attenuation_map: taken to be in {unit}, since {evidence}")
    elif seen not in (None, unit):
        raise InputError(f"its unit is given as {unit}, but {evidence}, as in {seen} ({water})")
    if unit == "HU":
        values = hounsfield.per_mm(replace(image, data=values), kvp, doubts)
    elif values.min() < -0.25 * max(tissue, 1e-6) or tissue > 10 * _TISSUE[unit][1]:
        raise InputError(f"{evidence}, which is not attenuation in {unit} ({water})")
    elif unit == "1/cm":
        values = values / 10
    if not (values > 0).any():
        doubts.append("attenuation_map: it holds nothing but air")
    return Image(np.maximum(values, 0), image.affine, "1/mm")


def has_placeholder_affine(image: Image) -> bool:
    """Tell whether an affine is what programs write when they are given none.

    Its voxels are 1 mm cubes along the axes, and the origin is at the first voxel, one voxel before
    it as in MATLAB, or in the middle.
    """
    first = np.abs(image.affine[:3, 3])
    usual = not first.any() or (first == 1).all() or not image.centre_ras_mm.any()
    return bool(usual and np.array_equal(np.abs(image.affine[:3, :3]), np.eye(3)))


def check_size(image: Image, layout: Layout, doubts: list[str]) -> None:
    """Refuse or doubt a map whose size suggests that its lengths are not in mm."""
    turned = image.turned_like(np.eye(4))
    voxel_mm = turned.voxel_mm[:2].max()
    width_mm = (turned.voxel_mm * turned.data.shape)[:2].max()
    bin_mm, field_mm = layout.spacing_mm().max(), 2 * layout.field_radius_mm()
    cause = (
        f"it is {width_mm:.4g} mm wide with voxels of {voxel_mm:.3g} mm, in a field of view of "
        f"{field_mm:.0f} mm; check that its header gives the true voxel size, in mm"
    )
    if width_mm < bin_mm or (voxel_mm > field_mm and width_mm > 10 * field_mm):
        raise InputError(cause)
    small = width_mm < field_mm / 7 and voxel_mm < bin_mm / 3
    if small or (width_mm > 4 * field_mm and voxel_mm > 2 * bin_mm):
        doubts.append(f"attenuation_map: {cause}")


def check_centred(image: Image, placement: Placement, axis_known: bool, doubts: list[str]) -> None:
    """Refuse or doubt a map whose middle is not at the scanner's centre, which was only assumed.

    More than a quarter of the map's extent along any axis is refused, and more than a voxel and
    5 mm is doubted. z is not checked for a single slice, nor x and y if the map's own file said
    where the scanner's axis is. The likely cause is a map in other coordinates.
    """
    checked = np.array([not axis_known, not axis_known, not _one_slice(image)])
    offset = np.abs(image.centre_ras_mm - placement.origin_ras_mm) * checked
    steps = np.abs(image.affine[:3, :3])
    middle = ", ".join(f"{value + 0:.1f}" for value in image.centre_ras_mm)
    advice = "give that centre in the map's coordinates as input.origin_ras_mm"
    if (offset > steps @ image.data.shape / 4).any():
        raise InputError(
            f"its middle is at RAS [{middle}] mm, far from the scanner's centre; {advice}"
        )
    if (offset > np.maximum(steps.sum(axis=1), 5)).any():
        doubts.append(
            f"attenuation_map: its middle, at RAS [{middle}] mm, is {np.linalg.norm(offset):.0f} "
            f"mm from the scanner's centre; unless that is so, {advice}"
        )


def survival(
    image: Image, layout: Layout, placement: Placement, doubts: list[str], threads: int = 1
) -> np.ndarray:
    """Return the probability that both photons escape along each line: exp(-integral of the map).

    The map must already be in 1/mm (see `per_mm`); that is not checked here. The result has shape
    (views, bins, planes), and multiplies the expected counts: it is the reciprocal of an
    attenuation correction factor. Whatever lies outside the map is taken as air.
    """
    from sdprecon.projection.projector import make_projector

    grid, values = in_scanner(image, layout, placement, doubts)
    radius_mm = grid.radius_mm()[values.any(axis=2)].max(initial=0)
    lines = make_projector(replace(layout, tof=None), grid, threads, radius_mm).forward(-values)
    run_pieces(threads, layout.views, lambda view: np.exp(lines[view], out=lines[view]))
    return lines


def in_scanner(
    image: Image, layout: Layout, placement: Placement, doubts: list[str]
) -> tuple[Grid, np.ndarray]:
    """Return a grid in the scanner's frame that covers all lines, and the map's values on it."""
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
    return grid, values


def is_cut(image: Image, layout: Layout, placement: Placement) -> bool:
    """Tell whether a map's first or last slice holds matter, and lies within the scanner."""
    turned = image.turned_like(np.eye(4))
    areas = turned.data.sum(axis=(0, 1))
    ends_mm = turned.centre_ras_mm[2] + np.array([-0.5, 0.5]) * len(areas) * turned.voxel_mm[2]
    within = np.abs(ends_mm - placement.origin_ras_mm[2]) < layout.axial_mm().max()
    return len(areas) > 1 and bool((within & (areas[[0, -1]] > 0.2 * areas.max())).any())


def _one_slice(image: Image) -> bool:
    return image.turned_like(np.eye(4)).data.shape[2] == 1


def _grid(image: Image, layout: Layout, placement: Placement) -> Grid:
    """The map's own columns, unless they are oblique or needlessly fine, in the usual slices."""
    usual = default_grid(layout)
    try:
        map_grid = image.grid(placement)
    except InputError:
        return usual
    if min(map_grid.voxel_mm[:2]) < usual.voxel_mm[0] / 2:
        return usual
    return Grid(
        (map_grid.shape[0], map_grid.shape[1], usual.shape[2]),
        (map_grid.voxel_mm[0], map_grid.voxel_mm[1], usual.voxel_mm[2]),
        (map_grid.centre_mm[0], map_grid.centre_mm[1], usual.centre_mm[2]),
    )
