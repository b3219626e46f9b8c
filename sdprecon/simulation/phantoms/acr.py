"""Draws the ACR (Esser) PET phantom.

It has seven inserts under the lid and six sectors of cold rods. The dimensions were measured from
NiftyPET's scale drawings. Seen from the foot of the bed the layout is that of the drawings, and the
lid is towards the head.
"""

import itertools
import math

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import (
    ACRYLIC_PER_MM,
    TEFLON_PER_MM,
    WATER_PER_MM,
    Canvas,
    Phantom,
)
from sdprecon.simulation.phantoms.shapes import Pair, cylinder, on_circle

_INNER_RADIUS_MM, _OUTER_RADIUS_MM, _END_WALL_MM = 210.1 / 2, 222.4 / 2, 10.0
_INSERT_RING_MM, _INSERT_WALL_MM, _BACKGROUND_RADIUS_MM = 67.4, 1.5, 30.0
_HOT = 2.5

# Along z. A 154 mm field holds the inserts, 15 mm clear of its end, and 38 mm of the rods.
_LID_MM = -62.0
_INSERT_END_MM = _LID_MM + 38.0
_FLOOR_MM = _INSERT_END_MM + _INSERT_WALL_MM + 147.5
_RODS_MM = (_FLOOR_MM - 3.0 - 83.4, _FLOOR_MM - 3.0)
_ROI_MM = (_LID_MM + 6.0, _INSERT_END_MM - 6.0)  # clear of the blur at the inserts' ends

# Inner diameter in mm, angle in degrees, activity, attenuation.
_INSERTS = {
    "teflon": (25, 113, 0.0, TEFLON_PER_MM),
    "air": (25, -179, 0.0, 0.0),
    "water": (25, -111, 0.0, WATER_PER_MM),
    "hot_8": (8, -69, _HOT, WATER_PER_MM),
    "hot_12": (12, -43, _HOT, WATER_PER_MM),
    "hot_16": (16, -7, _HOT, WATER_PER_MM),
    "hot_25": (25, 45, _HOT, WATER_PER_MM),
}

# Diameter and pitch in mm, count, the sector's angle in degrees, and (x, y) of its innermost rod.
_SECTORS = (
    (4.8, 9.55, 56, 60, (7.5, -15.8)),
    (6.4, 12.7, 32, 0, (17.5, -0.9)),
    (7.9, 15.85, 21, -60, (9.1, 16.8)),
    (9.5, 19.15, 15, -120, (-12.1, 17.6)),
    (11.1, 22.2, 10, 180, (-27.8, -1.0)),
    (12.7, 25.4, 8, 120, (-13.3, -22.8)),
)


def acr(grid: Grid) -> Phantom:
    """Return the ACR phantom, with a background activity of 1 and hot inserts of 2.5.

    The ROIs are `whole_object`, `background`, the cold inserts `teflon`, `air` and `water`, and the
    hot ones, such as `hot_8`, whose number is the diameter in mm. The inserts lie between z = -62
    mm and -24 mm, so a single slice at z = 0 misses them.
    """
    canvas = Canvas(grid)
    outside = (_LID_MM - _END_WALL_MM, _FLOOR_MM + _END_WALL_MM)
    canvas.add(cylinder(grid, (0, 0), _OUTER_RADIUS_MM, outside), 0.0, ACRYLIC_PER_MM)
    to_acrylic = ACRYLIC_PER_MM - WATER_PER_MM
    inside = cylinder(grid, (0, 0), _INNER_RADIUS_MM, (_LID_MM, _FLOOR_MM))
    canvas.add(inside, 1.0, -to_acrylic)
    canvas.mark("whole_object", inside)  # for PETRIC's metrics
    canvas.mark("background", cylinder(grid, (0, 0), _BACKGROUND_RADIUS_MM, _ROI_MM))
    for name, (diameter, angle, activity, attenuation) in _INSERTS.items():
        centre = on_circle(_INSERT_RING_MM, angle)
        wall = 0.0 if name == "teflon" else _INSERT_WALL_MM  # it is a solid rod
        vial = cylinder(grid, centre, diameter / 2 + wall, (_LID_MM, _INSERT_END_MM + wall))
        canvas.add(vial, -1.0, to_acrylic)
        contents = cylinder(grid, centre, diameter / 2, (_LID_MM, _INSERT_END_MM))
        canvas.add(contents, activity, attenuation - ACRYLIC_PER_MM)
        canvas.mark(name, cylinder(grid, centre, diameter / 2, _ROI_MM))
    for rod_mm, pitch, count, angle, apex in _SECTORS:
        for centre in _rod_centres(pitch, count, angle, apex):
            canvas.add(cylinder(grid, centre, rod_mm / 2, _RODS_MM), -1.0, to_acrylic)
    return canvas.finish()


def _rod_centres(pitch_mm: float, count: int, angle_deg: float, apex_mm: Pair) -> list[Pair]:
    """The points of a triangular lattice that lie nearest the apex of a 60 degree sector."""
    (ax, ay), (bx, by) = on_circle(pitch_mm, angle_deg - 30), on_circle(pitch_mm, angle_deg + 30)
    steps = itertools.product(range(math.isqrt(2 * count) + 2), repeat=2)
    lattice = [(i * ax + j * bx, i * ay + j * by) for i, j in steps]
    lattice.sort(key=lambda offset: math.hypot(*offset))
    return [(apex_mm[0] + x, apex_mm[1] + y) for x, y in lattice[:count]]
