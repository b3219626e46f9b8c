"""The detection efficiency of each sinogram bin, from the scanner's shape or its crystals."""

import math

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout

_MM3_PER_ML = 1000


class Efficiencies:
    """Computes the efficiencies of sinogram bins from `crystals`, of shape (detectors, rings).

    A bin's efficiency is the product of two crystals' efficiencies, summed over the ring pairs that
    its plane collects. So crystals of 1 give the number of ring pairs, not 1. Within a ring, the
    detector nearest to each end of the bin's line is used, even where views are mashed.
    """

    def __init__(self, layout: Layout, crystals: np.ndarray) -> None:
        scanner = layout.scanner
        self._crystals = crystals.astype(np.float32)
        half_angle = np.arccos(layout.radial_mm() / scanner.radius_mm)
        ends = layout.angles()[:, None, None] + np.array([half_angle, -half_angle])
        self._detectors = (
            np.rint(ends / (2 * np.pi) * scanner.detectors).astype(int) % scanner.detectors
        )

        rings = np.arange(scanner.rings)
        first, second = (a.ravel() for a in np.meshgrid(rings, rings))
        middle_mm = (first + second - scanner.rings + 1) * scanner.ring_pitch_mm / 2
        pairs = [
            np.flatnonzero(
                (layout.segments[segment].lowest <= second - first)
                & (second - first <= layout.segments[segment].highest)
                & (np.abs(middle_mm - m) < scanner.ring_pitch_mm / 4)
            )
            for segment, m in zip(layout.segment_of_plane(), layout.axial_mm(), strict=True)
        ]
        # Layer n holds the planes that have an n-th ring pair, and those pairs.
        self._layers = []
        for n in range(max(map(len, pairs))):
            planes = [plane for plane, found in enumerate(pairs) if len(found) > n]
            chosen = [pairs[plane][n] for plane in planes]
            self._layers.append((np.array(planes), first[chosen], second[chosen]))
        self._shape = layout.planes, layout.bins

    def of_view(self, view: int) -> np.ndarray:
        """Return the efficiencies of one view, as float32 of shape (bins, planes)."""
        one, other = (self._crystals[detectors].T.copy() for detectors in self._detectors[view])
        out = np.zeros(self._shape, np.float32)
        for planes, first, second in self._layers:
            out[planes] += one[first] * other[second]
        return out.T


def geometric_efficiencies(layout: Layout) -> np.ndarray:
    """Return an ideal cylinder's (bins, planes) counts for an integral of 1 mm x decays per ml.

    The detectors leave no gaps, and stop every photon unless the layout has a `depth`. A pair of
    them counts

        A^2 cos(a1) cos(a2) / (2 pi L^2) x the line integral of decays per mm^3,

    where A is a detector's area, a the line's angle to its normal, and L the pair's distance. A
    bin is the sum over its ring pairs and over the views that it merges.
    """
    scanner = layout.scanner
    if math.isinf(scanner.radius_mm):
        raise InputError("geometric needs a ring of detectors, not a parallel beam")
    half_chord, table = layout.half_chord_mm()[:, None], plane_table(layout)
    area = 2 * math.pi * scanner.radius_mm / scanner.detectors * scanner.ring_pitch_mm
    squared = 4 * half_chord**2 + (np.arange(scanner.rings) * scanner.ring_pitch_mm) ** 2
    cosine = 2 * half_chord**2 / (np.sqrt(squared) * scanner.radius_mm)
    by_difference = (area * cosine) ** 2 / (2 * math.pi * squared) / _MM3_PER_ML
    if layout.depth:
        by_difference *= layout.depth.stopped(cosine) ** 2
    first, second = np.nonzero(table >= 0)
    pairs = np.zeros((scanner.rings, layout.planes))
    np.add.at(pairs, (np.abs(first - second), table[first, second]), 1)
    # An arc-corrected bin gathers more or less than one pair's width.
    widths = layout.spacing_mm()[:, None] * scanner.detectors / (math.pi * half_chord)
    merged = widths * scanner.detectors / (2 * layout.views)
    return (np.einsum("bd,dp->bp", by_difference, pairs) * merged).astype(np.float32)
