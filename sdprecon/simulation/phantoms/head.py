"""Draws a plain head for dynamic studies, whose few large regions can each follow a curve."""

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import Canvas, Phantom
from sdprecon.simulation.phantoms.shapes import Patch, ellipsoid, sphere

_SCALP, _GREY, _WHITE, _STRIATUM, _BLOOD = 0.7, 4.0, 1.0, 6.0, 2.0
_BLOOD_DIAMETER_MM = 26.0


def head(grid: Grid) -> Phantom:
    """Return a head of water: a scalp, a cortex around white matter, a striatum and a blood pool.

    The pool is a sphere of 26 mm. The ROIs are `blood`, `cortex`, `striatum` and `white_matter`.
    """
    canvas = Canvas(grid)
    canvas.paint(ellipsoid(grid, (0, 0, 0), (78, 96, 66)), _SCALP)
    parts: list[tuple[str, Patch, float]] = [
        ("cortex", ellipsoid(grid, (0, 0, 0), (68, 86, 57)), _GREY),
        ("white_matter", ellipsoid(grid, (0, 0, 0), (54, 72, 44)), _WHITE),
        ("striatum", ellipsoid(grid, (21, -22, 0), (10, 19, 13), -15), _STRIATUM),
        ("striatum", ellipsoid(grid, (-21, -22, 0), (10, 19, 13), 15), _STRIATUM),
        ("blood", sphere(grid, (0, 32, 0), _BLOOD_DIAMETER_MM / 2), _BLOOD),
    ]
    for name, patch, activity in parts:
        canvas.paint(patch, activity)
        canvas.mark(name, patch)
        for other in canvas.rois.keys() - {name} if name in canvas.rois else ():
            canvas.rois[other] &= ~canvas.rois[name]
    canvas.rois = {name: mask for name, mask in sorted(canvas.rois.items()) if mask.any()}
    return canvas.finish()
