"""The crystals' faces as seen along z, for rings and tables alike."""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.layout import Layout

_FACES = 128  # around a full circle
_BELT = 0.3  # the sine up to which a helmet's crystals are taken to face the axis


class Outline(NamedTuple):
    """Patches of crystals that are in coincidence. Points of the plane are complex numbers.

    The `places` are at the mean depth of interaction, and about `spacing_mm` apart. The `normals`
    point outwards, and `areas` are in any unit. The scanner is `length_mm` long, and a line's ends
    are at most `rise_mm` apart along z.
    """

    places: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    spacing_mm: float
    length_mm: float
    rise_mm: float


def outlines(layout: Layout) -> list[Outline]:
    """Give the outline of a scanner, or one for each stop of moving heads."""
    if layout.crystals:
        return _of_table(layout.crystals)
    scanner = layout.scanner
    normals = np.exp(1j * math.tau * np.arange(_FACES) / _FACES)
    difference = max(max(segment.highest, -segment.lowest) for segment in layout.segments)
    spacing_mm = math.tau * scanner.radius_mm / _FACES
    ring = Outline(
        scanner.radius_mm * normals, normals, np.ones(_FACES), spacing_mm,
        scanner.rings * scanner.ring_pitch_mm, (difference + 0.5) * scanner.ring_pitch_mm,
    )  # fmt: skip
    return [ring]


def _of_table(crystals: Crystals) -> list[Outline]:
    """A helmet is taken as its widest belt: across z, a sphere blurs as that cylinder does."""
    places, normals = (v[:, :2] @ np.array([1, 1j]) for v in (crystals.centres, crystals.normals))
    leaning, stops = np.abs(crystals.normals[:, 2]), crystals.stop_numbers()
    belt = leaning <= leaning.min() + _BELT
    spacing_mm = max(math.tau * float(np.abs(places).max()) / _FACES, crystals.size_mm[0])
    length_mm = float(np.ptp(crystals.centres[:, 2])) + crystals.size_mm[1]
    rise_mm = min(length_mm, crystals.axial_difference_mm + crystals.size_mm[1] / 2)
    found = []
    for stop in np.unique(stops[belt]):
        own = belt & (stops == stop)
        patches = np.unique(np.round(places[own] / spacing_mm), return_inverse=True)[1]
        areas = np.bincount(patches)
        middles, facing = (
            np.bincount(patches, values[own].real) + 1j * np.bincount(patches, values[own].imag)
            for values in (places, normals)
        )
        facing = np.exp(1j * np.angle(facing))
        found.append(Outline(middles / areas, facing, areas, spacing_mm, length_mm, rise_mm))
    return found
