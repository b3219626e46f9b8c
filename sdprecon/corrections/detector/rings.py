"""The bins of rings as sums over pairs of crystals, so that a `Detection` serves them too."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.detector.ring_kernels import ViewParts, add_products, share_products
from sdprecon.errors import InputError
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.detectors import (
    crystal_positions,
    detector_pairs,
    has_own_bins,
    merged_views,
    pairs_by_plane,
)
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.detection import Detection, PairSums
from sdprecon.projection.listmode.ray_kernels import Lines


def ring_crystals(layout: Layout) -> Crystals:
    """Give the table of a ring scanner, whose crystal is ring x detectors + detector."""
    scanner = layout.scanner
    if math.isinf(scanner.radius_mm) or not has_own_bins(layout):
        raise InputError(
            "needs bins that are pairs of a ring's detectors, so no parallel beam, bin_size_mm or "
            "radial_offset_bins"
        )
    numbers = np.arange(scanner.rings * scanner.detectors)[None]
    centres = np.ascontiguousarray(crystal_positions(scanner, numbers)[0].T, np.float32)
    normals = centres * np.array([1, 1, 0], np.float32) / np.float32(scanner.radius_mm)
    size_mm = 2 * math.pi * scanner.radius_mm / scanner.detectors, scanner.ring_pitch_mm
    return Crystals(centres, normals, size_mm, scanner.radius_mm)


class RingBins:
    """The efficiencies of a layout's bins, from a detection of its `ring_crystals`."""

    def __init__(self, layout: Layout, detection: Detection) -> None:
        self._layout, self._pairs, self._ends = (
            layout,
            pairs_by_plane(layout),
            detector_pairs(layout),
        )
        self._merged = merged_views(self._ends.shape[1], layout.views)
        self._crystals = detection.efficiencies.reshape(layout.scanner.rings, -1)
        self._angles = replace(detection, efficiencies=np.ones_like(detection.efficiencies))
        self._rises = np.arange(np.abs(self._pairs.first - self._pairs.second).max() + 1)

    def _fine_views(self, view: int) -> Iterator[tuple[np.ndarray, Lines, ViewParts]]:
        """The detectors, a line for each ring difference and bin, and the parts of the product."""
        for fine in np.flatnonzero(self._merged == view):
            ends = self._ends[:, fine]
            first = np.tile(ends[0], len(self._rises))
            second = (self._rises[:, None] * self._layout.scanner.detectors + ends[1]).ravel()
            lines = self._angles.lines(first.astype(np.int32), second.astype(np.int32))
            one, other = (self._crystals.take(end, axis=1) for end in ends)
            yield (
                ends,
                lines,
                ViewParts(one, other, self._angles.of(lines).reshape(-1, len(ends[0]))),
            )

    def of_view(self, view: int) -> np.ndarray:
        """Give the efficiencies of one view, as (planes, bins)."""
        sums = np.zeros((self._layout.planes, self._layout.bins), np.float32)
        for _, _, parts in self._fine_views(view):
            add_products(sums, parts, self._pairs)
        return sums

    def efficiencies(self, threads: int) -> np.ndarray:
        """Give the float32 (views, bins, planes) efficiencies."""
        out = np.empty(self._layout.shape, np.float32)

        def work(start: int, stop: int) -> None:
            for view in range(start, stop):
                out[view] = self.of_view(view).T

        run_ranges(threads, len(out), work, out[0].size)
        return out

    def add_view(self, sums: PairSums, view: int, weights: np.ndarray) -> None:
        """Add each pair's efficiency, times its bin's (planes, bins) weight, to the sums."""
        fans = sums.crystals.reshape(self._crystals.shape)
        weights = np.ascontiguousarray(weights, np.float32)
        for ends, lines, parts in self._fine_views(view):
            shares = ViewParts(*map(np.zeros_like, parts))
            share_products(shares, weights, parts, self._pairs)
            for end, share in zip(ends, shares[:2], strict=True):
                np.add.at(fans.T, end, share.T)
            self._angles.add_angles(sums.angles, lines, shares.pair.ravel())
