"""Chooses the grid of a reconstruction, and says where it lies in the patient."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sdprecon.config.request import Request
from sdprecon.datasets.dataset import Dataset
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import in_scanner_frame, read_image_grid
from sdprecon.geometry.grid import Grid, Placement, check_scale, default_grid
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.projection.cylinder.paths import has_tubes

_NOTICEABLE = 0.2  # of the most active plane
_OFF_CENTRE = 0.1  # of the grid's extent


@dataclass(frozen=True, eq=False)
class ImageSpace:
    """A grid, together with the 4 x 4 affine that takes its voxel indices to RAS mm.

    `like` has the voxels of the image that `image.like` names, if there is one.
    """

    grid: Grid
    affine: np.ndarray
    like: Image | None

    def image(self, values: np.ndarray, unit: str = "") -> Image:
        """Turn an (x, y, z) array on the grid into an image on the voxels of any `image.like`.

        Its axes are only reordered, unless those voxels are tilted. A mask stays a mask.
        """
        image = Image(values, self.affine, unit)
        if self.like is None:
            return image
        if not self.like.is_oblique:
            return image.turned_like(self.like.affine)
        tilted = image.resampled(self.like.data.shape, self.like.affine)
        return replace(tilted, data=tilted.data > 0.5) if values.dtype == bool else tilted

    def given(self, key: str, values: np.ndarray) -> Image:
        """Turn the array that a caller gave for `key`, shaped as `image` shapes it, into one."""
        voxels = self.like or Image.blank(self.grid.shape, self.affine)
        shape = voxels.data.shape
        if shape not in (values.shape, (*values.shape, 1)):
            raise InputError(f"{key}: expected the image's shape {shape}, not {values.shape}")
        return Image(values.reshape(shape), voxels.affine)


def choose_image_space(
    request: Request, layout: Layout, placement: Placement, suggested: Grid | None = None
) -> ImageSpace:
    """Return the space to reconstruct in.

    Its grid is that of the image that `image.like` names, or one that covers it if it is tilted.
    Without one it is the config's grid, with what the config leaves out taken from the `suggested`
    grid or else from the layout.
    """
    section, like = request.config.image, None
    with naming(section.like or request.document.name):
        if section.like:
            like = read_image_grid(section.like, placement).straightened()
        grid = like.upright().grid(placement) if like else section.grid(layout, suggested)
        check_scale(layout, grid)
    if layout.scanner.rings == 1 and grid.shape[2] > 1:
        raise request.error("image.like", f"one ring gives one slice, not {grid.shape[2]}")
    if section.like:
        _warn_if_off_centre(section.like, grid, layout, placement)
    return ImageSpace(grid, placement.affine(grid), like)


def _warn_if_off_centre(like: Path, grid: Grid, layout: Layout, placement: Placement) -> None:
    """Warn where the image that gives the grid seems to have another origin than the scan."""
    offset = np.array(grid.centre_mm) * [1, 1, layout.scanner.rings > 1]
    voxels = np.abs(offset) / grid.voxel_mm
    stir = grid.shape[2] > 2 and abs(voxels[2] - (grid.shape[2] - 1) / 2) < 0.01
    far = (voxels > np.maximum(1.01, _OFF_CENTRE * np.array(grid.shape))).any()
    # With an origin stated, a grid around one organ or along several beds is the user's choice.
    if in_scanner_frame(like) or not (stir or (far and not any(placement.origin_ras_mm))):
        return
    middle = np.round(placement.origin_ras_mm + placement.signs * offset, 2)
    cause = " Its z starts at an end slice, as in STIR's NIfTI files." if stir else ""
    logging.getLogger(__name__).warning(
        f"{like}: the grid's centre is {np.linalg.norm(offset):.0f} mm from the scanner's.{cause} "
        "If it should be centred, set input.origin_ras_mm to "
        f"[{', '.join(f'{value + 0:g}' for value in middle)}] in the data's YAML"
    )


def refuse_unseen_grid(request: Request, dataset: Dataset, grid: Grid) -> None:
    """Refuse a grid that lies wholly outside the scanner's field of view, and doubt a vast one."""
    layout = dataset.measurement.layout
    scanner = layout.scanner
    length_mm = scanner.rings * scanner.ring_pitch_mm + grid.shape[2] * grid.voxel_mm[2]
    beyond = scanner.rings > 1 and abs(grid.centre_mm[2]) >= length_mm / 2
    if beyond or grid.radius_mm().min() > layout.field_radius_mm():
        raise request.error(
            "image.like" if request.config.image.like else "image",
            "the grid lies outside the scanner's field of view: its centre is "
            f"{np.linalg.norm(grid.centre_mm):.0f} mm from the scanner's",
        )
    if (width_mm := min(np.multiply(grid.shape, grid.voxel_mm)[:2])) > 3 * scanner.radius_mm:
        logging.getLogger(__name__).warning(
            f"The image is {width_mm:.4g} mm wide, and the ring of detectors only "
            f"{2 * scanner.radius_mm:.4g} mm; are scanner.radius_mm and image.fov_mm both in mm?"
        )


def warn_if_too_short(dataset: Dataset, grid: Grid) -> None:
    """Warn where the scanner saw activity beyond the image's ends: its end slices get that too."""
    data, layout = dataset.measurement, dataset.measurement.layout
    # A phantom that was simulated on this grid ends where the grid does.
    if layout.scanner.rings == 1 or ("simulation" in dataset.provenance and grid == dataset.grid):
        return
    whole = default_grid(layout)
    ends_mm = [each.axis_mm(2)[[0, -1]] * [-1, 1] + each.voxel_mm[2] / 2 for each in (grid, whole)]
    if layout.crystals and (ends_mm[0] > ends_mm[1] - 1e-2).all():  # the cylinder may be longer
        return
    index = int(np.argmin([abs(segment.ring_difference) for segment in layout.segments]))
    planes = np.flatnonzero(layout.segment_of_plane() == index)
    # In slices of half the ring pitch, a plane is 1 wide, or as a tube 3.
    width = layout.segments[index].step if has_tubes(layout, grid) else 1
    reach_mm = (width - 0.6) * layout.scanner.ring_pitch_mm / 2
    offsets_mm = np.abs(layout.axial_mm()[planes] - grid.centre_mm[2])
    beyond = offsets_mm + reach_mm > grid.shape[2] * grid.voxel_mm[2] / 2
    if not beyond.any():
        return
    counts, background, factors = (
        array[:, :, planes[0] : planes[-1] + 1].sum(axis=(0, 1), dtype=np.float64)
        for array in (data.counts, data.background, data.factors)
    )
    activity = (counts - background) / np.where(factors > 0, factors, np.inf)
    if activity[beyond].max() > _NOTICEABLE * activity.max():
        logging.getLogger(__name__).warning(
            "The scanner saw activity at or beyond the ends of the image, so its end slices may "
            f"read high; {whole.shape[2]} slices of {whole.voxel_mm[2]:g} mm cover all that it sees"
        )
