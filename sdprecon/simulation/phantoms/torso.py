"""Draws an adult with the arms down, an hour after an injection of FDG.

The body runs from the crown at z = -475 mm to the thighs at z = 475 mm. Its activities are typical
standardised uptake values.
"""

from collections.abc import Sequence

import numpy as np

from sdprecon.geometry.grid import Grid, Triple
from sdprecon.simulation.phantoms.phantom import (
    BONE_PER_MM,
    LUNG_PER_MM,
    WATER_PER_MM,
    Canvas,
    Phantom,
)
from sdprecon.simulation.phantoms.shapes import Section, cylinder, ellipsoid, loft, sphere

_MUSCLE, _LUNG, _BLOOD, _MARROW, _LIVER = 0.7, 0.35, 1.6, 1.4, 2.3

# Sections are (z, x, y, half-width, half-depth). Limbs and lungs are given for the left side.
_TRUNK = (
    (-340, 0, 12, 50, 54),
    (-268, 0, 18, 54, 54),
    (-245, 0, 20, 105, 62),
    (-222, 0, 16, 180, 76),
    (-170, 0, 6, 172, 100),
    (-90, 0, 0, 162, 112),
    (0, 0, 0, 156, 110),
    (110, 0, 0, 142, 102),
    (210, 0, 4, 162, 106),
    (290, 0, 10, 174, 108),
    (340, 0, 14, 168, 94),
    (375, 0, 14, 130, 50),
)
_ARM = (
    (-232, 165, 16, 20, 20),
    (-215, 175, 16, 42, 46),
    (-160, 194, 16, 45, 50),
    (-60, 206, 18, 40, 45),
    (60, 208, 16, 35, 37),
    (120, 210, 8, 38, 39),
    (280, 206, -14, 21, 27),
    (340, 202, -20, 16, 42),
    (420, 196, -24, 8, 24),
)
_THIGH = ((270, 84, 8, 80, 88), (360, 89, 8, 85, 90), (475, 88, 4, 74, 78))
_LUNG_SECTIONS = (
    (-222, 48, 16, 8, 10),
    (-205, 56, 14, 32, 40),
    (-160, 72, 8, 52, 70),
    (-100, 80, 4, 58, 82),
    (-50, 84, 8, 58, 80),
    (-10, 90, 40, 40, 40),
)
_SPINE = ((-320, 0, 22, 11, 10), (-170, 0, 56, 15, 14), (0, 0, 54, 19, 17), (220, 0, 40, 23, 18))
_SACRUM = ((224, 0, 46, 42, 16), (270, 0, 74, 26, 12), (305, 0, 78, 6, 6))
_AORTA = ((-175, 16, 20, 13, 13), (-90, 22, 34, 12, 12), (40, 12, 18, 10, 10), (185, 4, 8, 8, 8))
_HUMERUS = ((-205, 172, 16, 20, 20), (-160, 192, 16, 11, 11), (60, 208, 16, 11, 11))
_FEMUR = ((275, 88, 6, 20, 20), (320, 118, 8, 19, 18), (360, 112, 4, 15, 15), (475, 96, 0, 14, 14))
_ILIUM = ((185, 96, 30, 10, 8), (210, 92, 28, 38, 12), (272, 80, 10, 16, 20))

# Centre and diameter in mm, and activity. With 8 beds of 47 slices of 3.27 mm that share 12, the
# overlaps are centred on multiples of 114.45 mm: the neck, liver, node and bone lesions lie in one.
_LESIONS: dict[str, tuple[Triple, float, float]] = {
    "lesion_neck": ((38, 8, -240), 12, 7.0),
    "lesion_lung": ((-84, 18, -150), 16, 6.0),
    "lesion_small": ((96, 36, -172), 8, 6.0),
    "lesion_liver": ((-92, 14, 0), 20, 7.0),
    "lesion_node": ((34, 12, 114), 14, 8.0),
    "lesion_bone": ((-90, 24, 229), 18, 6.5),
}


def torso(grid: Grid) -> Phantom:
    """Return the whole-body phantom.

    Its ROIs are six lesions, such as `lesion_lung`, and `background`, a sphere of 40 mm diameter in
    the liver.
    """
    canvas = Canvas(grid)
    for sections in (_TRUNK, *_both_sides(_ARM), *_both_sides(_THIGH)):
        canvas.paint(loft(grid, sections), _MUSCLE)
    _paint_head(canvas, grid)
    _paint_chest(canvas, grid)
    _paint_abdomen(canvas, grid)
    _paint_skeleton(canvas, grid)
    canvas.mark("background", sphere(grid, (-66, -28, 14), 20))
    for name, (centre, diameter, activity) in _LESIONS.items():
        lesion = sphere(grid, centre, diameter / 2)
        canvas.paint(lesion, activity)
        canvas.mark(name, lesion)
    return canvas.finish()


def _paint_head(canvas: Canvas, grid: Grid) -> None:
    canvas.paint(ellipsoid(grid, (0, -24, -338), (62, 68, 72)), _MUSCLE)  # face
    for inset_mm, activity, attenuation in (
        (0, _MUSCLE, WATER_PER_MM),
        (5, 0.3, BONE_PER_MM),
        (11, 7.5, WATER_PER_MM),
        (25, 3.0, WATER_PER_MM),
    ):
        radii = (78 - inset_mm, 97 - inset_mm, 74 - inset_mm)
        canvas.paint(ellipsoid(grid, (0, 0, -401), radii), activity, attenuation)
    canvas.paint(ellipsoid(grid, (0, 42, -352), (44, 26, 19)), 6.0)  # cerebellum
    for side in (1, -1):
        canvas.paint(ellipsoid(grid, (side * 19, -6, -394), (10, 24, 13)), 7.5)  # deep nuclei
        canvas.paint(ellipsoid(grid, (side * 48, -4, -322), (8, 13, 18)), 1.8)  # parotid gland


def _paint_chest(canvas: Canvas, grid: Grid) -> None:
    for sections in _both_sides(_LUNG_SECTIONS):
        canvas.paint(loft(grid, sections), _LUNG, LUNG_PER_MM)
    canvas.paint(cylinder(grid, (0, -6), 8, (-290, -165)), 0.0, 0.0)  # trachea
    canvas.paint(ellipsoid(grid, (66, 2, 2), (74, 80, 52)), _MUSCLE)  # the diaphragm's left dome
    canvas.paint(loft(grid, _AORTA), _BLOOD)
    canvas.paint(ellipsoid(grid, (4, -26, -98), (48, 42, 60)), _BLOOD)
    canvas.paint(ellipsoid(grid, (40, -42, -80), (48, 35, 35), -40), 5.5)  # left ventricle
    canvas.paint(ellipsoid(grid, (31, -34, -80), (48, 23, 23), -40), _BLOOD)  # open at its base


def _paint_abdomen(canvas: Canvas, grid: Grid) -> None:
    canvas.paint(ellipsoid(grid, (-72, -2, 10), (66, 80, 72), 15), _LIVER)
    canvas.paint(ellipsoid(grid, (-12, -48, -4), (70, 36, 34), -10), _LIVER)
    canvas.paint(ellipsoid(grid, (102, 42, 10), (44, 23, 50), -50), 1.9)  # spleen
    for x, y, z, radii in (
        (64, -28, 22, (34, 28, 38)),  # stomach, then loops of bowel
        (48, -48, 110, (36, 16, 14)),
        (-92, -14, 160, (18, 18, 44)),
        (96, -6, 150, (13, 13, 50)),
        (-14, -50, 176, (40, 15, 13)),
    ):
        canvas.paint(ellipsoid(grid, (x, y, z), radii), 1.4)
    for side, z in ((1, 84), (-1, 102)):  # the liver pushes the right kidney down
        canvas.paint(ellipsoid(grid, (side * 64, 48, z), (29, 23, 54), side * 30), 3.2)
        canvas.paint(ellipsoid(grid, (side * 54, 42, z), (10, 8, 20), side * 30), 8.0)
    canvas.paint(ellipsoid(grid, (0, -28, 292), (36, 31, 27)), 14.0)  # bladder


def _paint_skeleton(canvas: Canvas, grid: Grid) -> None:
    for sections in (_SACRUM, *_both_sides(_ILIUM)):
        canvas.paint(loft(grid, sections), 1.1, BONE_PER_MM)
    for sections in (*_both_sides(_HUMERUS), *_both_sides(_FEMUR)):
        canvas.paint(loft(grid, sections), 0.9, BONE_PER_MM)
    # 24 vertebrae, taller towards the sacrum, with discs between them.
    spine = np.array(_SPINE, float)
    borders = np.polyval([0.44, 11.94, spine[0, 0]], np.arange(25))
    for top, bottom in zip(borders[:-1], borders[1:] - 4, strict=True):
        ends = [[np.interp(z, spine[:, 0], column) for column in spine.T] for z in (top, bottom)]
        canvas.paint(loft(grid, ends), _MARROW, BONE_PER_MM)


def _both_sides(sections: Sequence[Section]) -> list[Sequence[Section]]:
    return [sections, [(z, -x, *rest) for z, x, *rest in sections]]
