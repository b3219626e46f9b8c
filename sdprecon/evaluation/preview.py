"""Draws quick pictures of images and sinograms, as the bytes of PNG files."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.errors import InputError
from sdprecon.evaluation import display, framing, scanner_picture
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout

if TYPE_CHECKING:
    from sdprecon.evaluation.sheet import Sheet

_TOP_PX, _BOTTOM_PX, _GAP_PX, _BAR_ROOM_PX = 70, 34, 22, 120
_HIGHEST_PX, _TALLEST_PX, _WIDEST_PX, _LOWEST_BAR_PX = 512, 620, 1200, 160
_MIP, _FAINT, _OVERLAP = "maximum projection", (165, 165, 172), (61, 155, 233)
_BANDS = " Blue bars mark the overlaps of bed positions, whose different noise can show as bands."
_NARROWEST_COLUMN_PX, _PROFILE_PX = 130, 260
_CURVES = {
    "counts": (120, 190, 255),
    "randoms": (130, 220, 130),
    "background": (220, 150, 230),
    "scatter": (255, 150, 60),
}


def preview_png(image: Image, title: str, beds: Sequence[Image] = ()) -> bytes:
    """Return a PNG picture of an image, cropped to its object.

    A 2D image gets one panel. A 3D image gets three planes, and a coronal maximum intensity
    projection (MIP) in inverted grey. All panels share one size scale and one window, and are in
    radiological orientation. With the grids of several `beds`, their overlaps are marked.
    """
    from sdprecon.evaluation.sheet import Sheet

    whole = display.upright(image)
    found = framing.outline(whole)
    image = framing.cropped(whole, found.box)
    panels = _panels(image)
    sizes_mm = np.array([display.size_mm(image, plane) for _, plane, _ in panels])
    highest = _HIGHEST_PX if len(panels) == 1 else _TALLEST_PX
    px_per_mm = min(highest / sizes_mm.max(), _WIDEST_PX / sizes_mm[:, 0].sum())
    sizes = np.maximum(np.rint(sizes_mm * px_per_mm), 1).astype(int).tolist()
    columns = [max(width, _NARROWEST_COLUMN_PX) + 2 * _GAP_PX for width, _ in sizes]
    tallest = max(_LOWEST_BAR_PX, *(height for _, height in sizes))
    sheet = Sheet(sum(columns) + _BAR_ROOM_PX, _TOP_PX + tallest + _BOTTOM_PX + 18)
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - _GAP_PX)

    overlaps = framing.overlaps(image, beds)
    low, high = framing.activity_window(image.data, found.top)
    colours, grey = map(display.palette, (display.ACTIVITY_COLOURS, display.INVERTED_GREY))
    for i, (caption, plane, values) in enumerate(panels):
        width, height = sizes[i]
        x, y = sum(columns[:i]) + (columns[i] - width) // 2, _TOP_PX + (tallest - height) // 2
        indices = display.levels(values.T, low, high)
        sheet.paste(indices, grey if caption == _MIP else colours, x, y, width, height)
        for start, end in overlaps if caption == _MIP else ():
            first, last = y + round(start * height), y + round(end * height)
            sheet.fill(_OVERLAP, x + width - 5, first, 5, last - first)
        middle, level = x + width / 2, y + height / 2
        sheet.text(caption, middle, _TOP_PX - 28)
        places = (x - 9, level), (x + width + 9, level), (middle, y - 9), (middle, y + height + 10)
        for letter, place in zip(plane.letters, places, strict=True):
            sheet.text(letter, *place)
    x = sum(columns) + 4
    if len(panels) > 1:
        sheet.ramp(grey, x, _TOP_PX, tallest)
        x += 16
    sheet.colour_bar(colours, low, high, image.unit, x, _TOP_PX, tallest)
    footer = _footer(image, whole)
    if overlaps:
        footer += _BANDS
    y = _TOP_PX + tallest + _BOTTOM_PX + 2
    sheet.text(footer, sheet.width / 2, y, size=11, room=sheet.width - _GAP_PX, colour=_FAINT)
    return sheet.png()


def _footer(shown: Image, whole: Image) -> str:
    """The picture's size, and the maximum, which the colours may end below."""
    verb = "Shows" if shown.data.shape == whole.data.shape else "Cropped to"
    return f"{verb} {display.extent_text(shown)}. The maximum is {whole.data.max():.3g}."


def _panels(image: Image) -> list[tuple[str, display.Plane, np.ndarray]]:
    point, planes = display.focus(image), display.planes_of(image)
    ras_mm = np.round(image.affine @ [*point, 1]) + 0.0
    panels = []
    for plane in planes:
        caption = plane.name
        if len(planes) > 1:
            caption += f", {'xyz'[plane.axis]} = {ras_mm[plane.axis]:.0f} mm"
        panels.append((caption, plane, image.data.take(point[plane.axis], plane.axis)))
    if len(planes) > 1:
        panels.append((_MIP, display.CORONAL, image.data.max(display.CORONAL.axis)))
    return panels


def sinogram_png(
    sinogram: np.ndarray, layout: Layout, title: str, profiles: dict[str, np.ndarray] | None = None
) -> bytes:
    """Return a PNG picture of a sinogram of shape (views, bins, planes).

    With several planes it shows three summaries, each on its own colour scale. They are the middle
    plane of the most direct segment, the mean of all planes, and the mean of all views, which shows
    the segments one below another.

    Any radial `profiles` are drawn below. The first is the counts', and the others are the parts of
    the background, which are stacked. A table of crystals is drawn last.
    """
    from sdprecon.evaluation.sheet import Sheet

    if sinogram.shape != layout.shape:
        raise InputError(f"the sinogram has shape {sinogram.shape}, but its layout {layout.shape}")
    direct = np.argmin([abs(segment.ring_difference) for segment in layout.segments])
    direct_planes = np.flatnonzero(layout.segment_of_plane() == direct)
    middle = direct_planes[direct_planes.size // 2]
    angles = [f"{math.degrees(angle):.0f}°" for angle in layout.angles()]
    panels = [(f"plane {middle}: angle against radial position", sinogram[:, :, middle], angles)]
    if layout.planes > 1:
        numbers = [str(plane) for plane in range(layout.planes)]
        panels.append(("mean of all planes", sinogram.mean(2, dtype=np.float32), angles))
        panels.append(("each plane: mean of all views", sinogram.mean(0, np.float32).T, numbers))

    left, width, height = 46, 340, 420
    column = left + width + 90
    bottom = _TOP_PX + height + _BOTTOM_PX
    end = bottom + (_PROFILE_PX + _TOP_PX + 24 if profiles else 0)
    if layout.crystals:
        sheet = Sheet(scanner_picture.WIDTH_PX, end + scanner_picture.HEIGHT_PX)
        scanner_picture.draw_scanner(sheet, layout.crystals, end)
    else:
        sheet = Sheet(column * len(panels), end)
    if profiles:
        _draw_profiles(sheet, profiles, layout, bottom + 44)
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - _GAP_PX)
    colours, radial_mm = display.palette(display.ACTIVITY_COLOURS), layout.radial_mm()
    for i, (caption, values, row_labels) in enumerate(panels):
        values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        x = i * column + left
        low, high = display.window(values)
        sheet.paste(display.levels(values, low, high), colours, x, _TOP_PX, width, height)
        sheet.text(caption, x + width / 2, _TOP_PX - 16)
        sheet.colour_bar(colours, low, high, "", x + width + 8, _TOP_PX, height)
        for row, at in _five_cells(len(row_labels)):
            sheet.text(row_labels[row], x - 5, _TOP_PX + at * height, anchor=1, size=11)
        for cell, at in _five_cells(layout.bins):
            label = f"{round(radial_mm[cell])} mm"
            sheet.text(label, x + at * width, _TOP_PX + height + 14, size=11)
    return sheet.png()


def _draw_profiles(sheet: Sheet, profiles: dict[str, np.ndarray], layout: Layout, y: int) -> None:
    """The whole profile, and if there is room its tails, where the background must meet it."""
    names, radial_mm = list(profiles), layout.radial_mm()
    counts, *parts = profiles.values()
    curves = [counts, *itertools.accumulate(parts)]
    tops = {"summed over views and planes": 1.05 * max(map(np.max, curves)) or 1.0}
    if parts and layout.planes > 1:
        tops["the same, enlarged to the background"] = 1.5 * curves[-1].max()
    column, left = sheet.width // len(tops), 66
    width = column - left - 40
    for i, (caption, top) in enumerate(tops.items()):
        x = i * column + left
        shown = [(curve / top, _CURVES[name]) for name, curve in zip(names, curves, strict=True)]
        sheet.plot(shown, x, y, width, _PROFILE_PX)
        sheet.text(caption, x + width / 2, y - 14)
        for value in display.ticks(0, top):
            sheet.text(f"{value:g}", x - 5, y + (1 - value / top) * _PROFILE_PX, anchor=1, size=11)
        for cell, at in _five_cells(layout.bins):
            sheet.text(
                f"{round(radial_mm[cell])} mm", x + at * width, y + _PROFILE_PX + 14, size=11
            )
    for i, name in enumerate(names):
        x = sheet.width // 2 + 55 * (2 * i + 1 - len(names))
        label = f"+ {name}" if i > 1 else name
        sheet.text(label, x, y + _PROFILE_PX + 36, size=13, colour=_CURVES[name])


def array_png(values: np.ndarray, title: str) -> bytes:
    """Return a PNG picture of a 2D array whose geometry is not known.

    The first axis runs down, and both axes are labelled by index.
    """
    from sdprecon.evaluation.sheet import Sheet

    left, side = 56, _HIGHEST_PX
    sheet = Sheet(left + side + _BAR_ROOM_PX, _TOP_PX + side + _BOTTOM_PX)
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - _GAP_PX)
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    colours = display.palette(display.ACTIVITY_COLOURS)
    low, high = display.window(values)
    sheet.paste(display.levels(values, low, high), colours, left, _TOP_PX, side, side)
    sheet.colour_bar(colours, low, high, "", left + side + 8, _TOP_PX, side)
    for row, at in _five_cells(values.shape[0]):
        sheet.text(str(row), left - 5, _TOP_PX + at * side, anchor=1, size=11)
    for column, at in _five_cells(values.shape[1]):
        sheet.text(str(column), left + at * side, _TOP_PX + side + 14, size=11)
    return sheet.png()


def _five_cells(count: int) -> list[tuple[int, float]]:
    """Evenly spread cells of an axis, with their centres as fractions of its length."""
    cells = {min(quarter * count // 4, count - 1) for quarter in range(5)}
    return [(cell, (cell + 0.5) / count) for cell in sorted(cells)]
