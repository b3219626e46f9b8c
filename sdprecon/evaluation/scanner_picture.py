"""Draws a table of crystals, so that a wrong unit or axis is seen at once."""

from typing import TYPE_CHECKING

import numpy as np

from sdprecon.evaluation import display
from sdprecon.geometry.crystals import Crystals

if TYPE_CHECKING:
    from sdprecon.evaluation.sheet import Sheet

HEIGHT_PX, WIDTH_PX = 470, 1428
_SIDE_PX, _TOP_PX = 380, 56
_CRYSTAL, _NORMAL, _FIELD = (120, 190, 255), (255, 150, 60), (130, 220, 130)
_VIEWS = ((0, 1), (2, 1), (2, 0))  # the axes across and down
_NORMALS, _NORMAL_PX = 60, 16


def scanner_png(crystals: Crystals, title: str) -> bytes:
    """Return a PNG picture of the crystals alone."""
    from sdprecon.evaluation.sheet import Sheet

    sheet = Sheet(WIDTH_PX, HEIGHT_PX + 20)
    sheet.text(title, sheet.width / 2, 18, size=15, room=sheet.width - 20)
    draw_scanner(sheet, crystals, 20)
    return sheet.png()


def draw_scanner(sheet: Sheet, crystals: Crystals, top: int) -> None:
    """Draw three views at one scale, with some of the normals and the field of view."""
    centres, column = crystals.centres, sheet.width // len(_VIEWS)
    half_mm = 1.12 * float(np.abs(centres).max())
    some = np.random.default_rng(0).integers(len(centres), size=_NORMALS)
    steps = np.linspace(0, _NORMAL_PX * 2 * half_mm / _SIDE_PX, 2 * _NORMAL_PX)[:, None, None]
    normals = (centres[some] + steps * crystals.normals[some]).reshape(-1, 3)
    turn = np.linspace(0, 2 * np.pi, 240)
    field = crystals.field_radius_mm * np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=1)
    layers = (field, _FIELD), (normals, _NORMAL), (centres, _CRYSTAL)
    for n, axes in enumerate(_VIEWS):
        x, y = n * column + (column - _SIDE_PX) // 2, top + _TOP_PX
        shown = [(points[:, axes] / (2 * half_mm) + 0.5, colour) for points, colour in layers]
        sheet.dots(shown, x, y, _SIDE_PX)
        across, down = ("xyz"[axis] for axis in axes)
        sheet.text(f"{across} across and {down} down, in mm", x + _SIDE_PX / 2, y - 14)
        for value in display.ticks(-half_mm, half_mm):
            at = (value / (2 * half_mm) + 0.5) * _SIDE_PX
            sheet.text(f"{value:g}", x - 5, y + at, anchor=1, size=11)
            sheet.text(f"{value:g}", x + at, y + _SIDE_PX + 12, size=11)
    names = "field of view", "some normals", f"{len(centres):,} crystals"
    for n, (name, (_, colour)) in enumerate(zip(names, layers, strict=True)):
        sheet.text(name, sheet.width / 2 + 130 * (1 - n), top + 20, size=13, colour=colour)
