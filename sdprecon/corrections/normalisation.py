"""The detection efficiency of each sinogram bin, from the efficiencies of single crystals."""

import numpy as np

from sdprecon.geometry.layout import Layout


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
