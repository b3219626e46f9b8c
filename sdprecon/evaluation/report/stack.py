"""Puts the report's images on one grid, which is cropped to their objects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdprecon.evaluation import display, framing
from sdprecon.geometry.image import Image

_MOST_VOXELS = 5_000_000
_MOST_IN_FRAMES = 16_000_000
_NOTICEABLE = 0.02  # of an image's activity


@dataclass(frozen=True, eq=False)
class Stack:
    """Images on one upright grid, with `notes` on what was done to them.

    `frame` is the image that gave the grid. `brightest` is the outline of the image that needs the
    highest window. An image in another unit than the frame's is scaled, by its entry in
    `factors`, and marked in `scaled`.
    """

    frame: Image
    volumes: list[np.ndarray]
    brightest: framing.Outline
    scaled: list[bool]
    notes: list[str]
    factors: list[float]


def stacked(named: Sequence[tuple[str, Image]], base: int, frames: int = 0) -> Stack:
    """Bring images, given as (name, image), onto the grid of the one whose index is `base`.

    That grid is cropped to hold all their objects, and then coarsened if it still has more than
    5 million voxels, or if the page's time `frames` would together have more than 16 million.
    """
    whole = display.upright(named[base][1])

    def placed(image: Image) -> Image:
        return display.upright(image).resampled(whole.data.shape, whole.affine)

    # Each image is placed twice, since the uncropped ones of a whole body would fill the memory.
    outlines = [framing.outline(placed(image)) for _, image in named]
    box = framing.enclosing([each.box for each in outlines if each.top] or [outlines[base].box])
    part = framing.cropped(whole, box)
    shape, affine = _display_grid(part, min(_MOST_VOXELS, _MOST_IN_FRAMES // max(frames, 1)))
    notes = [_crop_note(part, whole)] if part.data.shape != whole.data.shape else []
    if shape != part.data.shape:
        notes.append("Shown at {} x {} x {} voxels, to keep this page small.".format(*shape))

    unit = whole.unit or next((image.unit for _, image in named if image.unit), "")
    scaled = [image.unit not in ("", unit) for _, image in named]
    alike = [each for each, other in zip(outlines, scaled, strict=True) if not other]
    brightest, volumes = max(alike, key=lambda each: each.top), []
    factors = []
    for (name, image), found, other in zip(named, outlines, scaled, strict=True):
        on_grid = placed(image)
        notes += _image_notes(name, image, on_grid, box)
        values = framing.cropped(on_grid, box).resampled(shape, affine).data
        factor = 1.0
        if other and found.top and brightest.top:
            factor = brightest.top / found.top
            values = values * np.float32(factor)
            notes.append(f"{name} is in {image.unit}, and is shown multiplied by {factor:.3g}.")
        volumes.append(values)
        factors.append(factor)
    return Stack(Image(volumes[base], affine, unit), volumes, brightest, scaled, notes, factors)


def _crop_note(part: Image, whole: Image) -> str:
    sizes = display.extent_text(part), display.extent_text(whole)
    return "The pictures are cropped to the object: they show {} of {}.".format(*sizes)


def _image_notes(name: str, image: Image, on_grid: Image, box: framing.Box) -> list[str]:
    """What a reader could not tell from the picture of this image."""
    notes, values = [], on_grid.data
    if image.data.any() and not values.any():
        notes.append(f"{name} has nothing inside the grid shown.")
    elif not image.lies_on(values.shape, on_grid.affine):
        notes.append(f"{name} is resampled from another grid.")
    if not np.isfinite(image.data).all():
        notes.append(f"{name} has values that are not finite, shown as zero.")
    total, inside = (each.sum(dtype=np.float64) for each in (values, values[box]))
    if total > 0 and (outside := 1 - inside / total) > _NOTICEABLE:
        notes.append(f"{100 * outside:.0f} % of the activity in {name} lies outside the crop.")
    if values.max() > values[box].max():
        notes.append(f"The maximum of {name}, {values.max():.3g}, lies outside the crop.")
    return notes


def _display_grid(image: Image, most: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The image's own grid; if that is too large, its box with the finest axes coarsened."""
    whole = np.array(image.data.shape)
    shape = whole.copy()
    while math.prod(shape) > max(most, 1):
        finest = np.where(shape > 1, image.voxel_mm * whole / shape, np.inf).argmin()
        shape[finest] -= 1
    stretch = np.diag([*(whole / shape), 1.0])
    stretch[:3, 3] = (whole / shape - 1) / 2
    return tuple(shape.tolist()), image.affine @ stretch
