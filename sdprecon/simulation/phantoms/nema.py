"""Draws the NEMA NU 2 image-quality phantom.

It has six spheres around a lung insert, in a tank that is shaped like a torso.
"""

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import (
    ACRYLIC_PER_MM,
    LUNG_PER_MM,
    WATER_PER_MM,
    Canvas,
    Phantom,
)
from sdprecon.simulation.phantoms.shapes import Patch, cylinder, on_circle, prism, sphere

# The tank's inside is a half disc above y = 35 mm and a slab with round corners below.
_ARCH_RADIUS_MM, _CORNER_RADIUS_MM, _ARCH_CENTRE_Y_MM = 147.0, 77.0, 35.0
_INSIDE_MM = (-70.0, 110.0)  # along z, from the plane of the spheres
_WALL_MM, _END_WALL_MM, _SPHERE_WALL_MM = 3.0, 10.0, 1.0
_SPHERE_RING_MM, _LUNG_RADIUS_MM = 57.2, 25.0
_SPHERE_ANGLES_DEG = {10: 120, 13: 60, 17: 0, 22: -60, 28: -120, 37: 180}
_HOT = 4.0

# Discs of 37 mm, at least 15 mm from the wall and from every sphere.
_BACKGROUND_CENTRES_MM = ((-100, 58), (100, 58), (86, -32), (-86, -44), (0, -79))
_ROI_MM = (-20.0, 20.0)


def nema(grid: Grid) -> Phantom:
    """Return the NEMA phantom, with a background activity of 1 and spheres of 4 at z = 0.

    The ROIs are `background`, `lung` and the spheres `hot_10` to `hot_37`, whose number is the
    diameter in mm.
    """
    canvas = Canvas(grid)
    to_acrylic = ACRYLIC_PER_MM - WATER_PER_MM
    canvas.add(_tank(grid, _WALL_MM, _END_WALL_MM), 0.0, ACRYLIC_PER_MM)
    canvas.add(_tank(grid, 0.0, 0.0), 1.0, -to_acrylic)
    canvas.add(
        cylinder(grid, (0, 0), _LUNG_RADIUS_MM, _INSIDE_MM), -1.0, LUNG_PER_MM - WATER_PER_MM
    )
    for centre in _BACKGROUND_CENTRES_MM:
        canvas.mark("background", cylinder(grid, centre, 37 / 2, _ROI_MM))
    canvas.mark("lung", cylinder(grid, (0, 0), 30 / 2, _ROI_MM))
    for diameter, angle in _SPHERE_ANGLES_DEG.items():
        middle = (*on_circle(_SPHERE_RING_MM, angle), 0.0)
        canvas.add(sphere(grid, middle, diameter / 2 + _SPHERE_WALL_MM), -1.0, to_acrylic)
        contents = sphere(grid, middle, diameter / 2)
        canvas.add(contents, _HOT, -to_acrylic)
        canvas.mark(f"hot_{diameter}", contents)
    return canvas.finish()


def _tank(grid: Grid, wall_mm: float, end_wall_mm: float) -> Patch:
    def distance_mm(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        past_corner = np.maximum(np.abs(x) - (_ARCH_RADIUS_MM - _CORNER_RADIUS_MM), 0)
        arch = np.hypot(x, y) - _ARCH_RADIUS_MM
        return np.where(y < 0, arch, np.hypot(past_corner, y) - _CORNER_RADIUS_MM) - wall_mm

    reach = _ARCH_RADIUS_MM + wall_mm
    z_mm = (_INSIDE_MM[0] - end_wall_mm, _INSIDE_MM[1] + end_wall_mm)
    return prism(grid, distance_mm, (0.0, _ARCH_CENTRE_Y_MM), (reach, reach), z_mm)
