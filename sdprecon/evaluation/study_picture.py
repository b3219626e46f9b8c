"""Draws the preview of a dynamic study: one slice of its frames, and its curves beneath."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.evaluation import display, framing
from sdprecon.evaluation.curves import Curves
from sdprecon.geometry.image import Image

if TYPE_CHECKING:
    from sdprecon.evaluation.sheet import Sheet

_COLUMNS, _MOST_FRAMES, _MOST_CURVES = 8, 32, 8
_TILE_PX, _GAP_PX, _CAPTION_PX, _TOP_PX, _BAR_ROOM_PX, _PLOT_PX = 124, 8, 22, 44, 110, 260
_ABOVE_MEAN = 1.2  # the window's top over that of the mean image, which later frames may exceed
_EARLY = 0.25  # of the study: if half its frames end before this, they are also drawn enlarged
_LEAST_VOXELS, _MOST_VOXELS, _FWHM_PER_SIGMA = 1.5, 5.0, 2.3548
_FAINT = 165, 165, 172
_COLOURS = (
    (120, 190, 255),
    (255, 150, 60),
    (130, 220, 130),
    (220, 150, 230),
    (240, 220, 90),
    (255, 110, 110),
    (110, 225, 215),
    (225, 225, 225),
)


def study_png(
    mean: Image, frames: Sequence[Image], curves: Curves, truth: Curves | None, title: str
) -> bytes:
    """Return a PNG picture of up to 32 of the frames, on one scale, and of up to 8 curves.

    The `mean` image chooses the slice and the scale. Without any region, the curve is that of the
    whole image. Any true curves are drawn darker.
    """
    from sdprecon.evaluation.sheet import Sheet

    whole = display.upright(mean)
    found = framing.outline(whole)
    cropped = framing.cropped(whole, found.box)
    plane = display.planes_of(cropped)[0]
    cut = display.focus(cropped)[plane.axis]
    size_mm = display.size_mm(cropped, plane)
    width, height = np.maximum(np.rint(size_mm * _TILE_PX / size_mm.max()), 1).astype(int).tolist()
    shown = np.unique(np.linspace(0, len(frames) - 1, _MOST_FRAMES).round().astype(int)).tolist()
    row_px, column_px = height + _CAPTION_PX + _GAP_PX, _TILE_PX + _GAP_PX
    plots_y = _TOP_PX + max(-(-len(shown) // _COLUMNS) * row_px, 140) + 44
    sheet = Sheet(2 * _GAP_PX + _COLUMNS * column_px + _BAR_ROOM_PX, plots_y + _PLOT_PX + 84)
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - 2 * _GAP_PX)

    colours, top = display.palette(display.ACTIVITY_COLOURS), _ABOVE_MEAN * found.top or 1.0
    widths_mm = smoothing_mm(whole, curves.frames_s)
    for place, n in enumerate(shown):
        row, column = divmod(place, _COLUMNS)
        x, y = 2 * _GAP_PX + column * column_px + (_TILE_PX - width) // 2, _TOP_PX + row * row_px
        values = smoothed(frames[n], widths_mm[n]).data[found.box].take(cut, plane.axis)
        sheet.paste(display.levels(values.T, 0, top), colours, x, y, width, height)
        caption = frame_text(curves.frames_s[n])
        sheet.text(caption, x + width / 2, y + height + 11, size=11, room=column_px)
    bar_x = sheet.width - _BAR_ROOM_PX + _GAP_PX
    sheet.colour_bar(colours, 0, top, mean.unit, bar_x, _TOP_PX, plots_y - _TOP_PX - 74)

    if not curves.means:
        means = [float(frame.data.mean(dtype=np.float64)) for frame in frames]
        curves = Curves(curves.frames_s, {"whole image": means})
    _draw_curves(sheet, curves, truth, mean.unit, plots_y)
    footer = f"One {plane.name} slice of {len(shown)} of the {len(frames)} frames. "
    footer += smoothing_text(widths_mm)
    if len(curves.means) > _MOST_CURVES:
        footer += f" The first {_MOST_CURVES} of {len(curves.means)} curves."
    footer += " The true curves are darker." if truth else ""
    sheet.text(
        footer, sheet.width / 2, plots_y + _PLOT_PX + 66, size=11, room=sheet.width, colour=_FAINT
    )
    return sheet.png()


def smoothing_mm(grid: Image, frames_s: Sequence[tuple[float, float]]) -> list[float]:
    """Return the FWHM that each frame is shown with, since a short one is only scattered dots.

    It falls with the fourth root of the duration.
    """
    seconds = np.maximum(np.ptp(frames_s, axis=1), 1e-9)
    voxels = np.minimum(_LEAST_VOXELS * (seconds.max() / seconds) ** 0.25, _MOST_VOXELS)
    return (voxels * np.median(grid.voxel_mm)).tolist()


def smoothed(frame: Image, fwhm_mm: float) -> Image:
    """Return a frame upright, and smoothed by a Gaussian."""
    from scipy import ndimage

    image = display.upright(frame)
    sigmas = fwhm_mm / _FWHM_PER_SIGMA / image.voxel_mm
    return replace(image, data=ndimage.gaussian_filter(image.data, sigmas, mode="nearest"))


def smoothing_text(widths_mm: Sequence[float]) -> str:
    """Return a sentence that says how the frames are smoothed."""
    least, most = (f"{width:.2g}" for width in (min(widths_mm), max(widths_mm)))
    amount = f"{least} mm" if least == most else f"{least} to {most} mm, the shortest most"
    return f"The frames are shown smoothed by {amount}; the curves are of the frames as they are."


def frame_text(frame_s: tuple[float, float]) -> str:
    """Return a frame's times for a caption, as in "60 to 90 s"."""
    digits = 1 if frame_s[1] - frame_s[0] >= 1 else 4
    return "{:g} to {:g} s".format(*(round(seconds, digits) + 0 for seconds in frame_s))


def early_end_s(frames_s: Sequence[tuple[float, float]]) -> float | None:
    """Return when the first half of the frames ends, if they are too short to see in the whole."""
    first_s, middle_s, last_s = frames_s[0][0], frames_s[len(frames_s) // 2][1], frames_s[-1][1]
    return middle_s if middle_s - first_s < _EARLY * (last_s - first_s) else None


def _draw_curves(sheet: Sheet, curves: Curves, truth: Curves | None, unit: str, y: int) -> None:
    named = list(zip(curves.means, _COLOURS, strict=False))
    lines = [
        (truth.means[name], (colour[0] // 2, colour[1] // 2, colour[2] // 2))
        for name, colour in named
        if truth and name in truth.means
    ]
    lines += [(curves.means[name], colour) for name, colour in named]
    top = 1.05 * float(np.nanmax([values for values, _ in lines], initial=0)) or 1.0
    middles_s, first_s = np.mean(curves.frames_s, axis=1), curves.frames_s[0][0]
    ends_s = {"mean of each region": max(curves.frames_s[-1][1], first_s + 1e-6)}
    if early_s := early_end_s(curves.frames_s):
        ends_s["the same, in the early frames"] = early_s
    column, left = sheet.width // len(ends_s), 70
    width = column - left - 30
    for n, (caption, end_s) in enumerate(ends_s.items()):
        x, times_s = n * column + left, np.linspace(first_s, end_s, 2 * width)
        shown = [(np.interp(times_s, middles_s, np.nan_to_num(v)) / top, c) for v, c in lines]
        sheet.plot(shown, x, y, width, _PLOT_PX)
        sheet.text(caption + f", in {unit}" * bool(unit), x + width / 2, y - 14, room=width)
        for value in display.ticks(0, top):
            sheet.text(f"{value:g}", x - 5, y + (1 - value / top) * _PLOT_PX, anchor=1, size=11)
        for seconds in display.ticks(first_s, end_s):
            along = (seconds - first_s) / (end_s - first_s)
            sheet.text(f"{seconds:g} s", x + along * width, y + _PLOT_PX + 14, size=11)
    for n, (name, colour) in enumerate(named):
        x = sheet.width // 2 + 68 * (2 * n + 1 - len(named))
        sheet.text(name, x, y + _PLOT_PX + 40, size=13, room=130, colour=colour)
