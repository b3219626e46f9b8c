"""Builds the report's pictures of the images and of their differences.

It lays out the canvases and the controls, which viewer.js brings to life in the browser. All images
are shown on one grid, so that one slider moves through the same place in each.
"""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdprecon.evaluation import display, framing
from sdprecon.evaluation.report.entry import ReportEntry
from sdprecon.evaluation.report.markup import Markup, join, section, tag
from sdprecon.evaluation.report.packing import Levels
from sdprecon.evaluation.report.stack import Stack, stacked
from sdprecon.evaluation.report.timeline import Timeline
from sdprecon.geometry.image import Image

_COLOURS = {
    "colour": display.ACTIVITY_COLOURS,
    "inverted grey": display.INVERTED_GREY,
    "grey": "gray",
}
_DIFFERENCE_LEVELS = 41  # odd, so that zero is a level
_MAP_LEVELS = Levels.even(0, 0.0155, 32)  # in 1/mm: water is 0.0096, and bone about 0.015
_STEPS_PER_DOUBLING, _HALVINGS = 16, 4
_SIDE_PX, _LARGE_SIDE_PX, _TALLEST_PX = 285, 400, 520  # four across a laptop's window, or three
_CLICK = "Click in a picture to move the slices to that point."
_BANDS = (
    "The blue bars mark where bed positions overlap. The noise is different there, and a maximum "
    "projection picks the noise's peaks, so it can show bands where the mean activity has none."
)


class _Pictures(NamedTuple):
    """What one gallery shows: its images' names, their grid, and the voxel to cut through."""

    names: Sequence[str]
    frame: Image
    point: tuple[int, ...]
    overlaps: Sequence[Sequence[tuple[float, float]]]


def image_sections(entries: Sequence[ReportEntry], reference: Image | None) -> Markup:
    """Return the sections of the page that show the images.

    The images share one window. With a reference, a second section shows each image minus the
    reference, on another scale. All are shown on the grid of the reference, or else of the first.
    """
    shown = list(entries)
    if reference is not None:
        maps = entries[0].attenuation if entries else ()
        shown.append(ReportEntry("reference", reference, attenuation=maps))
    if not shown:
        return Markup()
    frames = sum(len(each.course.frames) for each in shown if each.course)
    named = [(each.name, each.image) for each in shown]
    stack = stacked(named, 0 if reference is None else -1, frames)
    overlaps = [framing.overlaps(stack.frame, each.beds) for each in shown]
    names = [each.name for each in shown]
    pictures = _Pictures(names, stack.frame, display.focus(stack.frame), overlaps)
    images = _images(
        stack,
        pictures,
        [each.attenuation for each in shown],
        Timeline(shown, stack) if frames else None,
    )
    return images if reference is None else join(images, _differences(entries, stack, pictures))


def _images(
    stack: Stack, pictures: _Pictures, maps: Sequence[Sequence[Image]], timeline: Timeline | None
) -> Markup:
    lows = [framing.activity_window(values, stack.brightest.top)[0] for values in stack.volumes]
    low, most = min(lows), max(float(values.max()) for values in stack.volumes)
    most = max(most, timeline.most()) if timeline else most
    top = stack.brightest.top or -low or 1.0
    levels, ranked = Levels.widening(low, top, most), stack.brightest.values
    packed = {
        id(each): _packed_map(each, stack.frame) for each in {id(m): m for m in maps}.values()
    }
    distinct = list(dict.fromkeys(filter(None, packed.values())))
    data = {
        "window": [low, top],
        "palettes": [display.palette(name).tolist() for name in _COLOURS.values()],
        "below": (np.searchsorted(ranked, levels.values) / max(ranked.size, 1)).round(6).tolist(),
        "atTop": np.searchsorted(ranked, top, "right") / max(ranked.size, 1),
        "maps": distinct,
        "mapOf": [distinct.index(text) if (text := packed[id(m)]) else None for m in maps],
        "mapLevels": len(_MAP_LEVELS.values),
    }
    doublings = max(math.log2(levels.values[-1] / top), 1)
    controls = _controls(math.ceil(doublings * _STEPS_PER_DOUBLING), bool(distinct))
    if timeline:
        data, controls = data | timeline.data(levels), controls + timeline.controls()
    notes = [*stack.notes, timeline.note()] if timeline else list(stack.notes)
    if min(stack.frame.data.shape) > 1:
        notes.append(_CLICK)
    if any(pictures.overlaps):
        notes.append(_BANDS)
    gallery = _gallery(
        pictures,
        stack.volumes,
        levels,
        data,
        controls,
        "maximum projection",
        timeline.charts() if timeline else Markup(),
    )
    return section("Images", *(tag("p", note) for note in notes), gallery)


def _packed_map(maps: Sequence[Image], frame: Image) -> str | None:
    """The maps of all bed positions as one volume, or None if there is nothing but air."""
    values = np.zeros(frame.data.shape, np.float32)
    for each in maps:
        np.maximum(values, each.resampled(values.shape, frame.affine).data, out=values)
    return _MAP_LEVELS.packed(values) if values.any() else None


def _differences(entries: Sequence[ReportEntry], stack: Stack, pictures: _Pictures) -> Markup:
    kept = [n for n, entry in enumerate(entries) if entry.measured and not stack.scaled[n]]
    if not kept:
        return Markup()
    volumes = [stack.volumes[n] - stack.frame.data for n in kept]
    top = stack.brightest.top
    limit = max(display.robust_peak(np.abs(values)) for values in volumes) or top or 1.0
    data = {
        "window": [-limit, limit],
        "palettes": [display.palette(display.DIFFERENCE_COLOURS).tolist()],
    }
    note = "Red is above the reference, and blue is below it."
    if top:
        note += f" The scale ends at {100 * limit / top:.3g} % of the images' default upper limit."
    pictures = pictures._replace(
        names=[pictures.names[n] for n in kept], overlaps=[pictures.overlaps[n] for n in kept]
    )
    levels = Levels.even(-limit, limit, _DIFFERENCE_LEVELS)
    gallery = _gallery(pictures, volumes, levels, data, [], "largest difference along each ray")
    return section("Image minus reference", tag("p", note), gallery)


def _controls(steps_up: int, with_map: bool) -> list[Markup]:
    limit = _input(
        "range",
        name="limit",
        min=-_HALVINGS * _STEPS_PER_DOUBLING,
        max=steps_up,
        value=0,
        data_per_doubling=_STEPS_PER_DOUBLING,
    )
    choices = [
        tag(
            "label", _input("radio", name="colours", value=n, **{"checked": ""} if not n else {}), c
        )
        for n, c in enumerate(_COLOURS)
    ]
    beneath = tag("label", _input("checkbox", name="map"), "attenuation map")
    return [
        tag("label", "upper limit", limit, tag("output"), class_="limit"),
        tag("div", *choices, role="radiogroup", aria_label="colours"),
        beneath if with_map else tag("p", "no attenuation map at hand"),
    ]


def _input(kind: str, **attributes: object) -> Markup:
    return tag("input", type=kind, autocomplete="off", **attributes)


def _gallery(
    pictures: _Pictures,
    volumes: Sequence[np.ndarray],
    levels: Levels,
    data: dict[str, Any],
    controls: Sequence[Markup],
    projection: str,
    beneath: str = "",
) -> Markup:
    frame = pictures.frame
    planes, extent_mm = display.planes_of(frame), frame.voxel_mm * frame.data.shape
    if len(planes) == 1:
        side_px = _LARGE_SIDE_PX if len(pictures.names) <= 3 else _SIDE_PX
        px_per_mm = side_px / display.size_mm(frame, planes[0]).max()
        views = [(planes[0], Markup(), "view")]
    else:
        px_per_mm = min(_SIDE_PX / extent_mm[:2].max(), _TALLEST_PX / extent_mm[2])
        views = [(plane, _slider(plane, frame, pictures.point), "view") for plane in planes]
        views.append((display.CORONAL, tag("label", projection), "view projection"))
    groups = []
    for plane, control, kind in views:
        size_px = display.size_mm(frame, plane) * px_per_mm
        figures = [_figure(pictures, n, plane, size_px) for n in range(len(volumes))]
        groups.append(tag("div", control, tag("div", *figures), class_=kind, data_axis=plane.axis))
    # Only numbers and base 64 go into the script element: none of it is the user's text.
    data = data | {
        "shape": frame.data.shape,
        "levels": levels.values.tolist(),
        "volumes": [levels.packed(values) for values in volumes],
    }
    script = tag("script", Markup(json.dumps(data, separators=(",", ":"))), type="application/json")
    bar = tag("div", tag("div"), frame.unit, class_="colour-bar")
    tools = tag("div", bar, *controls, class_="tools")
    return tag("div", tools, tag("div", *groups, class_="views"), beneath, script, class_="gallery")


def _slider(plane: display.Plane, frame: Image, point: tuple[int, ...]) -> Markup:
    axis = plane.axis
    step_mm = frame.affine[axis, axis]
    slider = _input(
        "range",
        min=0,
        max=frame.data.shape[axis] - 1,
        value=point[axis],
        data_first_mm=(frame.affine @ [*point, 1])[axis] - point[axis] * step_mm,
        data_step_mm=step_mm,
    )
    return tag("label", plane.name, slider, tag("output"))


def _figure(pictures: _Pictures, volume: int, plane: display.Plane, size_px: np.ndarray) -> Markup:
    name = pictures.names[volume]
    width, height = size_px
    canvas = tag("canvas", data_volume=volume, role="img", aria_label=f"{name}, {plane.name}")
    sides = zip(plane.letters, ("left", "right", "top", "bottom"), strict=True)
    marks = [tag("b", letter, class_=side) for letter, side in sides]
    if plane != display.AXIAL:
        marks += [
            tag("i", class_="overlap", style=f"top: {start:.2%}; height: {end - start:.2%}")
            for start, end in pictures.overlaps[volume]
        ]
    shape = f"max-width: {width:.1f}px; aspect-ratio: {width:.3f} / {height:.3f}"
    parts = tag("div", canvas, *marks, style=shape), tag("figcaption", name)
    return tag("figure", *parts, style=f"width: {width:.1f}px")
