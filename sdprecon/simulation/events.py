"""Draws time-of-flight (TOF) data event by event.

It works on one view at a time and keeps only the TOF bins that hold counts, so the dense TOF
sinogram never exists in memory.
"""

from dataclasses import replace

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout, Segment
from sdprecon.model.measurement import TofCounts
from sdprecon.projection.cylinder.tof import PositionSampler, TofProjector
from sdprecon.projection.tof_bins import TofBins
from sdprecon.projection.tof_response import SIGMAS

_KINDS = (np.uint16, np.uint16, np.float32, np.float32)  # plane, TOF bin, counts, background


class EventSource:
    """A generator of the TOF counts of one scan. Call `draw` for each view, then `collected`.

    True events happen where the activity `sharp` is, which has the grid's shape (x, y, z), and are
    timed with a Gaussian error. Scatter follows `profiles`, of shape (views, bins, TOF bins), which
    all planes share. Randoms are spread evenly over the TOF bins.
    """

    def __init__(self, layout: Layout, grid: Grid, sharp: np.ndarray, profiles: np.ndarray) -> None:
        assert layout.tof is not None
        self._layout, self._tof = layout, layout.tof
        self._positions = PositionSampler(layout, grid, sharp)
        self._stretch = layout.tof_stretch()[:, layout.segment_of_plane()].ravel()
        self._profiles = profiles / profiles.sum(axis=2, keepdims=True)
        self._sizes = np.zeros((layout.views, layout.bins), np.int64)
        self._columns: list[dict[int, np.ndarray]] = [{} for _ in _KINDS]

    def draw(
        self,
        view: int,
        trues: np.ndarray,
        scatter: np.ndarray,
        randoms: float,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Draw and keep the events of one view, and return their counts summed over the TOF bins.

        `trues` and `scatter` are the expected counts without TOF. They and the result have shape
        (bins, planes). `randoms` is the expected number on each line, over all its TOF bins. True
        events that fall outside the range of the TOF bins are lost.
        """
        tof_bins, planes, profiles = self._tof.bins, self._layout.planes, self._profiles[view]
        keys = np.concatenate(
            [
                self._true_keys(view, random.poisson(trues), random),
                self._scatter_keys(profiles, random.poisson(scatter), random),
                random.integers(trues.size * tof_bins, size=random.poisson(randoms * trues.size)),
            ]
        )
        keys, counts = np.unique(keys, return_counts=True)
        line, tof_bin = np.divmod(keys, tof_bins)
        radial, plane = np.divmod(line, planes)
        background = scatter.ravel()[line] * profiles[radial, tof_bin] + randoms / tof_bins
        found = (plane, tof_bin, counts, background)
        for column, values, kind in zip(self._columns, found, _KINDS, strict=True):
            column[view] = values.astype(kind)
        self._sizes[view] = np.bincount(radial, minlength=self._layout.bins)
        return np.bincount(line, counts, trues.size).reshape(trues.shape)

    def _true_keys(self, view: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        line = np.repeat(np.arange(counts.size), counts.ravel())
        t_mm = self._positions.draw(view, counts, random) * self._stretch[line]
        errors, tof = tof_errors(len(t_mm), random), self._tof
        tof_bin = np.floor((t_mm + errors * tof.sigma_mm) / tof.bin_mm + tof.bins / 2).astype(int)
        keys = line * tof.bins + tof_bin
        return keys[(tof_bin >= 0) & (tof_bin < tof.bins)]

    def _scatter_keys(
        self, profiles: np.ndarray, counts: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        line = np.repeat(np.arange(counts.size), counts.ravel())
        radial, bins = line // counts.shape[1], self._tof.bins
        # Each radial bin's profile sums to 1, so one search over all of them serves.
        found = np.searchsorted(np.cumsum(profiles), radial + random.random(len(line)))
        return line * bins + np.clip(found - radial * bins, 0, bins - 1)

    def collected(self) -> TofCounts:
        """Return the TOF bins of all views that hold counts, with their counts and background.

        Call this once, after every view has been drawn: it empties the store of drawn views.
        """
        joined = []
        for column in self._columns:
            joined.append(np.concatenate([column.pop(view) for view in sorted(column)]))
        plane, tof_bin, counts, background = joined
        starts = np.concatenate([[0], np.cumsum(self._sizes)])
        return TofCounts(TofBins(starts, plane, tof_bin), counts, background)


def tof_errors(count: int, random: np.random.Generator) -> np.ndarray:
    """Draw errors in standard deviations, from a Gaussian that is cut as the response is."""
    errors = random.standard_normal(count)
    while len(far := np.flatnonzero(np.abs(errors) > SIGMAS)):
        errors[far] = random.standard_normal(len(far))
    return errors


def projected_profiles(layout: Layout, grid: Grid, smooth: np.ndarray, threads: int) -> np.ndarray:
    """Project the sum of an image's slices into (views, bins, TOF bins), leaving no bin at 0."""
    assert layout.tof is not None
    ring = replace(layout, scanner=replace(layout.scanner, rings=1), segments=(Segment(0, 0, 1),))
    paths, bins = layout.views * layout.bins, layout.tof.bins
    every = TofBins(
        np.arange(paths + 1) * bins,
        np.zeros(paths * bins, np.uint16),
        np.tile(np.arange(bins, dtype=np.uint16), paths),
    )
    flat = replace(grid, shape=(*grid.shape[:2], 1))
    values = TofProjector(ring, flat, every, threads).forward(smooth.sum(axis=2, keepdims=True))
    return values.reshape(layout.views, layout.bins, bins) + np.float64(1e-9 * values.max())
