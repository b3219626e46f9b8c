"""Generates a life-size slice of an FDG brain scan through the basal ganglia.

The cortex is a ribbon of even thickness under a surface made of the brain's outline, the fissures
and the sulci. Everything is drawn on one fine raster and then averaged over the grid's voxels, so
every grid sees the same head. Points are complex numbers x + iy in mm. The tables describe the left
hemisphere, and each side gets its own irregularities.
"""

import cmath
import math
import random
from collections.abc import Iterator, Sequence

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.phantom import WATER_PER_MM, Canvas, Phantom
from sdprecon.simulation.phantoms.shapes import Patch, edge

_STEP_MM = 0.75
_X = ((np.arange(228) - 113.5) * _STEP_MM).astype(np.float32)
_Y = ((np.arange(280) - 139.5) * _STEP_MM).astype(np.float32)
_FAR_MM = 9.0  # distances from a line matter only up to here

_WHITE, _GREY, _FLUID, _SKULL, _SCALP = 1.0, 4.0, 0.1, 0.15, 0.7
_CORTEX_MM, _SKULL_FROM_MM, _SCALP_FROM_MM, _SKIN_MM = 3.9, 2.0, 8.0, 13.0

# The outline's radius every 15 degrees, from the frontal pole round to the occipital pole.
_OUTLINE_MM = (83, 83, 78.5, 71.5, 66.5, 65.5, 67, 69.5, 72.5, 76.5, 81.5, 85.5, 85.5)

# Each line is its points and its half-width at each of them.
Line = tuple[Sequence[complex], Sequence[float]]
_MIDLINE: tuple[Line, ...] = (
    ((0.5 - 90j, -0.4 - 72j, 0.5 - 60j, -51j), (1.2, 0.8, 0.8, 0.9)),
    ((33j, 0.6 + 48j, 1.2 + 68j, 2.5 + 92j), (1.8, 0.8, 0.8, 1.3)),
)
_FISSURES: tuple[Line, ...] = (
    ((62 - 29j, 53 - 26j, 47 - 22j, 42 - 21j), (1.8, 1.2, 1.4, 1.6)),  # Sylvian
    ((34 - 43j, 39 - 36j, 42 - 21j, 42.5 - 10j, 40 + 1j, 36 + 7j), (0.3, 0.8, 1.3, 1, 0.8, 0.3)),
    ((42 - 8j, 48 - 4j, 52 + 2j), (0.6, 0.4, 0.1)),  # beside Heschl's gyrus
    ((36j, 8 + 39j, 14 + 44j, 19 + 45j), (0.8, 0.6, 0.4, 0.1)),  # calcarine
)
_VENTRICLES: tuple[Line, ...] = (
    ((2.5 - 19j, 4 - 30j, 9 - 38j, 15 - 42j), (1.5, 3.0, 3.4, 1.6)),  # frontal horn
    ((21 + 20j, 26 + 26j, 28 + 34j, 27 + 44j), (2.0, 4.4, 3.2, 0.8)),  # atrium
    ((-15j, -3j, 12j), (0.8, 1.5, 1.2)),  # third
)
_NUCLEI: dict[str, tuple[float, Line]] = {
    "pallidum": (1.9, ((17 - 17j, 20 - 11j, 23 - 5j), (2.0, 3.6, 1.5))),
    "caudate": (4.2, ((13 - 33j, 12 - 28j, 9.5 - 22j), (4.6, 5.0, 3.0))),
    "putamen": (4.5, ((23 - 27j, 26 - 19j, 28.5 - 10j, 29.5 - 2j), (4.2, 5.2, 4.0, 1.8))),
    "thalamus": (4.0, ((7 - 8j, 10 + 1j, 14 + 10j), (4.4, 8.0, 6.6))),
}
_WHITE_MATTER: tuple[Line, ...] = (
    ((16 - 53j, 25 - 44j), (3.5, 3.5)),
    ((32 + 14j, 38 + 23j), (2.5, 3.0)),
)

# Sulci of the outer surface: degrees from the frontal pole, and depth in mm.
_OUTER_SULCI = (
    *((10, 11), (20, 17), (31, 13), (42, 18), (53, 12), (79, 11), (93, 15)),
    *((106, 21), (119, 14), (131, 20), (143, 13), (154, 19), (166, 12)),
)
# Sulci of the medial surface: y and depth, in mm.
_MEDIAL_SULCI = ((-71, 6), (-59, 11), (55, 12), (70, 8))


def brain(grid: Grid) -> Phantom:
    """Return the brain phantom, with an activity of about 4 in grey matter and 1 in white.

    It is the same in every slice, and the whole head attenuates as water does. The ROIs are
    `cortex`, `pallidum`, `caudate`, `putamen`, `thalamus`, `ventricles` and `background`, which
    lies in white matter.
    """
    dice = random.Random(0)  # its sequence, unlike NumPy's, is promised never to change
    beyond_mm = _beyond_outline_mm()
    depth_mm = _depth_mm(beyond_mm, dice)
    head = edge(beyond_mm - _SKIN_MM, _STEP_MM)
    tissue = edge(-depth_mm, _STEP_MM)
    cortex = tissue * edge(depth_mm - _CORTEX_MM * (1 + 0.12 * _ripple(dice, 30)), 1.5)

    activity = _SCALP * head
    for inside, value in (
        (edge(beyond_mm - _SCALP_FROM_MM, _STEP_MM), _SKULL),
        (edge(beyond_mm - _SKULL_FROM_MM, _STEP_MM), _FLUID),
        (tissue, _WHITE),
        (cortex, _GREY * (1 + 0.05 * _ripple(dice, 45))),
    ):
        activity += (value - activity) * inside
    regions = {"cortex": cortex}
    for name, (uptake, line) in _NUCLEI.items():
        regions[name] = edge(_distance_mm(_both_sides([line], dice)), 1.5)
        activity += (uptake - activity) * regions[name]
    regions["ventricles"] = edge(_distance_mm(_both_sides(_VENTRICLES, dice)), _STEP_MM)
    activity += (_FLUID - activity) * regions["ventricles"]
    white_matter = edge(_distance_mm(_both_sides(_WHITE_MATTER, dice)), _STEP_MM)
    regions["background"] = white_matter * (depth_mm > _CORTEX_MM + 3)

    canvas = Canvas(grid)
    canvas.add(_on_grid(activity, grid), 1.0)
    canvas.add(_on_grid(head, grid), 0.0, WATER_PER_MM)
    for name, region in regions.items():
        canvas.mark(name, _on_grid(region, grid))
    return canvas.finish()


def _outline_mm(angle: np.ndarray) -> np.ndarray:
    """The brain's radius at angles from the frontal pole, positive towards the left."""
    harmonics = np.fft.rfft(_OUTLINE_MM + _OUTLINE_MM[-2:0:-1]).real[:7] / (len(_OUTLINE_MM) - 1)
    radius = sum(h * np.cos(k * angle) for k, h in enumerate(harmonics)) - harmonics[0] / 2
    return radius - 0.9 * np.sin(2 * angle)  # the right frontal and left occipital lobes protrude


def _beyond_outline_mm() -> np.ndarray:
    angles = np.linspace(-math.pi, math.pi, 361)
    outline = np.interp(np.arctan2(_X[:, None], -_Y), angles, _outline_mm(angles))
    return (np.hypot(_X[:, None], _Y) - outline).astype(np.float32)


def _depth_mm(beyond_mm: np.ndarray, dice: random.Random) -> np.ndarray:
    """The distance below the folded surface; negative in the fluid."""
    folds = [*_both_sides(_FISSURES, dice), *_sulci(dice)]
    depth = -beyond_mm
    for other in (_distance_mm(_MIDLINE), _distance_mm(folds)):
        # A soft minimum rounds the crowns of the gyri.
        depth = np.minimum(depth, other) - np.maximum(3 - np.abs(depth - other), 0) ** 2 / 12
    return depth


def _sulci(dice: random.Random) -> Iterator[Line]:
    for side in (1, -1):
        for angle_deg, depth_mm in _OUTER_SULCI:
            angle = side * math.radians(angle_deg + dice.uniform(-2.5, 2.5))
            outwards = complex(math.sin(angle), -math.cos(angle))
            mouth = outwards * float(_outline_mm(np.array(angle)))
            yield from _sulcus(mouth, -outwards, depth_mm * dice.uniform(0.85, 1.15), dice)
        for y_mm, depth_mm in _MEDIAL_SULCI:
            yield from _sulcus(1j * (y_mm + dice.uniform(-3, 3)), side, depth_mm, dice)


def _sulcus(
    mouth: complex, heading: complex, depth_mm: float, dice: random.Random
) -> Iterator[Line]:
    """A winding cleft that narrows inwards; a deep one forks."""
    points = [mouth]
    bend, phase = dice.uniform(0.3, 0.7), dice.uniform(0, math.tau)
    for step in range(6):
        points.append(
            points[-1] + heading * cmath.rect(depth_mm / 6, bend * math.sin(phase + step))
        )
    yield points, np.linspace(dice.uniform(0.3, 0.9), -0.1, len(points)).tolist()
    if depth_mm > 16:
        turn = math.copysign(1.1, -math.sin(phase + 5))
        yield (points[4], points[4] + heading * cmath.rect(5.5, turn)), (0.2, 0.0)


def _both_sides(lines: Sequence[Line], dice: random.Random) -> list[Line]:
    """The lines and their mirror images, each point moved a little."""

    def moved(point: complex, side: int) -> complex:
        return complex(side * point.real, point.imag) + cmath.rect(0.7, dice.uniform(0, math.tau))

    return [([moved(p, side) for p in points], half) for side in (1, -1) for points, half in lines]


def _distance_mm(lines: Sequence[Line]) -> np.ndarray:
    """The signed distance from the nearest thick line, on the raster."""
    nearest = np.full((_X.size, _Y.size), _FAR_MM, np.float32)
    for line in lines:
        points, half = np.array(line[0], np.complex64), np.array(line[1], np.float32)
        margin = _FAR_MM + half.max()
        rows, columns = (
            slice(*np.searchsorted(axis, (values.min() - margin, values.max() + margin)))
            for axis, values in ((_X, points.real), (_Y, points.imag))
        )
        offset = _X[rows, None] + 1j * _Y[columns] - points[:-1, None, None]
        segment = np.diff(points)[:, None, None]
        along = np.clip((offset * (1 / segment)).real, 0, 1)
        width = half[:-1, None, None] + along * np.diff(half)[:, None, None]
        distance = (np.abs(offset - along * segment) - width).min(axis=0)
        np.minimum(nearest[rows, columns], distance, out=nearest[rows, columns])
    return nearest


def _ripple(dice: random.Random, wavelength_mm: float) -> np.ndarray:
    """A smooth, irregular pattern on the raster, with a standard deviation near 1."""
    waves = np.zeros((_X.size, _Y.size), np.float32)
    for _ in range(5):
        k = cmath.rect(math.tau / wavelength_mm * dice.uniform(0.6, 1.4), dice.uniform(0, math.tau))
        waves += np.sin(k.real * _X[:, None] + (k.imag * _Y + dice.uniform(0, math.tau)))
    return waves / math.sqrt(2.5)


def _on_grid(raster: np.ndarray, grid: Grid) -> Patch:
    """The raster's mean over each voxel that it touches, from differences of its integral."""
    box = []
    for axis, centres in enumerate((_X, _Y)):
        voxel, cells = grid.voxel_mm[axis], centres.size
        borders = grid.axis_mm(axis)[0] + (np.arange(grid.shape[axis] + 1) - 0.5) * voxel
        at = np.clip(borders / _STEP_MM + cells / 2, 0, cells)
        first = max(np.count_nonzero(at == 0) - 1, 0)
        at = at[first : np.count_nonzero(at < cells) + 1]
        cell = np.minimum(at.astype(int), cells - 1)
        integral = raster.cumsum(0, np.float64)[cell] - (cell + 1 - at)[:, None] * raster[cell]
        raster = (np.diff(integral, axis=0) * (_STEP_MM / voxel)).T
        box.append(slice(first, first + at.size - 1))
    return Patch((*box, slice(None)), raster.astype(np.float32)[:, :, None])
