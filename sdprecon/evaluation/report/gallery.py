"""This module builds the report's pictures of the images and of their differences.

It packs the volumes into the page, and lays out the canvases that viewer.js fills in the browser.
All are shown on one grid, so that one slider moves through the same place in each.
"""

import base64
import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdprecon.evaluation import display
from sdprecon.evaluation.report.markup import Markup, join, section, tag
from sdprecon.geometry.image import Image

_MOST_VOXELS = 5_000_000
# Noise does not compress, so the number of colours sets the page's size. Odd: zero is a level.
_IMAGE_LEVELS, _DIFFERENCE_LEVELS = 128, 41
_SIDE_PX_3D, _SIDE_PX_2D, _TALLEST_PX = 290, 316, 460


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    colours: str
    levels: int

    def packed(self, values: np.ndarray) -> str:
        """Base 64 of the deflated levels, with x fastest."""
        fraction = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        levels = np.rint(fraction * (self.levels - 1)).astype(np.uint8)
        packer = zlib.compressobj(strategy=zlib.Z_RLE)  # on noise, quicker and no larger
        return base64.b64encode(packer.compress(levels.tobytes("F")) + packer.flush()).decode()

    def palette(self) -> list[list[int]]:
        chosen = np.rint(np.linspace(0, 255, self.levels)).astype(int)
        return display.palette(self.colours)[chosen].tolist()

    def bar(self, unit: str) -> Markup:
        stops = ", ".join("rgb({} {} {})".format(*colour) for colour in self.palette())
        marks = [
            tag("span", f"{v:g}", style=f"left: {(v - self.low) / (self.high - self.low):.2%}")
            for v in display.ticks(self.low, self.high)
        ]
        ramp = tag("div", *marks, style=f"background: linear-gradient(to right, {stops})")
        return tag("div", ramp, unit, class_="colour-bar")


def image_sections(named: Sequence[tuple[str, Image]], reference: Image | None) -> Markup:
    """Return the sections of the page that show the images, given as (name, image).

    The images share one colour scale. With a reference, a second section shows each image minus the
    reference, on another scale. All are resampled onto the grid of the reference, or else of the
    first image, which is coarsened if it has more than 5 million voxels.
    """
    everything = [*named, *([] if reference is None else [("reference", reference)])]
    if not everything:
        return Markup()
    base = display.upright(named[0][1] if reference is None else reference)
    shape, affine = _display_grid(base)
    notes = []
    if shape != base.data.shape:
        notes.append("Shown at {} x {} x {} voxels, to keep this page small.".format(*shape))
    volumes = []
    for name, image in everything:
        values = display.upright(image).resampled(shape, affine).data
        volumes.append((name, values))
        if image.data.any() and not values.any():
            notes.append(f"{name} has nothing inside the grid shown.")
        elif not image.lies_on(base.data.shape, base.affine):
            notes.append(f"{name} is resampled from another grid.")
        if not np.isfinite(image.data).all():
            notes.append(f"{name} has values that are not finite, shown as zero.")

    unit = ", ".join(dict.fromkeys(image.unit for _, image in everything if image.unit))
    frame = Image(volumes[0 if reference is None else -1][1], affine, unit)
    point = display.focus(frame)
    windows = np.array([display.window(v) for _, v in volumes if v.any()] or [(0.0, 1.0)])
    scale = _Scale(
        windows.min().item(), windows.max().item(), display.ACTIVITY_COLOURS, _IMAGE_LEVELS
    )
    shown = [
        section("Images", *(tag("p", n) for n in notes), _gallery(volumes, scale, frame, point))
    ]
    if reference is not None and named:
        differences = [(name, values - frame.data) for name, values in volumes[:-1]]
        limit = max(display.robust_peak(np.abs(v)) for _, v in differences) or scale.high or 1.0
        scale = _Scale(-limit, limit, display.DIFFERENCE_COLOURS, _DIFFERENCE_LEVELS)
        shown.append(section("Image minus reference", _gallery(differences, scale, frame, point)))
    return join(*shown)


def _display_grid(image: Image) -> tuple[tuple[int, ...], np.ndarray]:
    """The image's own grid; if that is too large, its box with the finest axes coarsened."""
    whole = np.array(image.data.shape)
    shape = whole.copy()
    while math.prod(shape) > _MOST_VOXELS:
        finest = np.where(shape > 1, image.voxel_mm * whole / shape, np.inf).argmin()
        shape[finest] -= 1
    stretch = np.diag([*(whole / shape), 1.0])
    stretch[:3, 3] = (whole / shape - 1) / 2
    return tuple(shape.tolist()), image.affine @ stretch


def _gallery(
    volumes: Sequence[tuple[str, np.ndarray]], scale: _Scale, frame: Image, point: tuple[int, ...]
) -> Markup:
    planes, signed = display.planes_of(frame), scale.colours == display.DIFFERENCE_COLOURS
    extent_mm = frame.voxel_mm * frame.data.shape
    if len(planes) == 1:
        px_per_mm = _SIDE_PX_2D / display.size_mm(frame, planes[0]).max()
        views = [(planes[0], Markup(), False)]
    else:
        px_per_mm = min(_SIDE_PX_3D / extent_mm[:2].max(), _TALLEST_PX / extent_mm[2])
        views = [(plane, _slider(plane, frame, point), False) for plane in planes]
        heading = "largest difference along each ray" if signed else "maximum intensity projection"
        views.append((display.CORONAL, tag("label", heading), True))
    groups = []
    for plane, control, projected in views:
        size_px = display.size_mm(frame, plane) * px_per_mm
        figures = [_figure(i, name, plane, size_px) for i, (name, _) in enumerate(volumes)]
        kind = "view projection" if projected else "view"
        groups.append(tag("div", control, tag("div", *figures), class_=kind, data_axis=plane.axis))
    # Only numbers and base 64 go into the script element: none of it is the user's text.
    data = {
        "shape": frame.data.shape,
        "palette": scale.palette(),
        "faintest": scale.levels // 2 if signed else 0,
        "volumes": [scale.packed(values) for _, values in volumes],
    }
    script = tag("script", Markup(json.dumps(data)), type="application/json")
    return tag("div", scale.bar(frame.unit), *groups, script, class_="gallery")


def _slider(plane: display.Plane, frame: Image, point: tuple[int, ...]) -> Markup:
    axis = plane.axis
    step_mm = frame.affine[axis, axis]
    slider = tag(
        "input",
        type="range",
        min=0,
        max=frame.data.shape[axis] - 1,
        value=point[axis],
        autocomplete="off",
        data_first_mm=(frame.affine @ [*point, 1])[axis] - point[axis] * step_mm,
        data_step_mm=step_mm,
    )
    return tag("label", plane.name, slider, tag("output"))


def _figure(volume: int, name: str, plane: display.Plane, size_px: np.ndarray) -> Markup:
    canvas = tag(
        "canvas",
        data_volume=volume,
        style="width: {:.1f}px; height: {:.1f}px".format(*size_px),
        role="img",
        aria_label=f"{name}, {plane.name}",
    )
    sides = zip(plane.letters, ("left", "right", "top", "bottom"), strict=True)
    letters = [tag("b", letter, class_=side) for letter, side in sides]
    return tag("figure", tag("div", canvas, *letters), tag("figcaption", name))
