"""The removal of counts that no image could explain.

Counts in a bin whose mean is zero for every image would make the objective infinite. Such a bin has
no background, and misses the support. Dead lines say nothing about the image either, and files
hold all sorts of values there, so those are removed too.
"""

import math
from dataclasses import replace

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.model.lazy import SparseSinogram, Values, total, values_at
from sdprecon.model.measurement import Measurement, in_dead_lines
from sdprecon.model.system import System
from sdprecon.projection.tof_bins import TofBins

_GRAZING = 0.01  # of a voxel: a shorter path through the support counts as a miss


def drop_unreachable(
    data: Measurement, system: System, support: np.ndarray, dead_up_to: float
) -> tuple[Measurement, float, float]:
    """Return the measurement with such counts set to zero, and the numbers of counts removed.

    The first is of those that miss the support, and the second of those in dead lines, whose
    factors are `dead_up_to` at most. The arrays of `data` are not changed.
    """
    data, in_dead = _without_dead(data, np.float32(dead_up_to))
    tof = data.tof
    if tof and tof.background.min(initial=1) > 0:  # then their lines have a background too
        return data, 0.0, in_dead
    counts, lost = _reachable_lines(data, system, support)
    if tof:
        kept, lost = _reachable(tof.counts, tof.background, tof.bins, system, support)
        tof = replace(tof, counts=kept)
    return replace(data, counts=counts, tof=tof), lost, in_dead


def too_short(lengths_mm: np.ndarray, grid: Grid, tof: bool) -> np.ndarray:
    """Mark the lines that miss the support, given their projections of it."""
    return lengths_mm < _GRAZING * min(grid.voxel_mm) / (100 if tof else 1)


def _without_dead(data: Measurement, least: np.float32) -> tuple[Measurement, float]:
    lost, expected = in_dead_lines(data, float(least))
    # Dead lines that hold just their background only add a constant to the objective.
    usual = abs(lost - expected) <= 5 * math.sqrt(expected)
    if usual and (not lost or lost < 0.9 * total(data.counts)):
        return data, 0.0
    factors, tof, zero = data.factors, data.tof, np.float32(0)

    def where_live(sinogram: Values) -> Values:
        if isinstance(sinogram, SparseSinogram):
            dead = values_at(factors, sinogram.lines) <= least
            return sinogram.with_values(np.where(dead, zero, sinogram.values))
        return np.where(factors <= least, zero, sinogram)

    if expected:
        data = replace(data, background=where_live(data.background))
    if lost and tof:
        views = range(data.layout.views)
        gone = [factors[v].ravel()[tof.bins.lines_of_view(v, data.layout)] <= least for v in views]
        tof = replace(tof, counts=np.where(np.concatenate(gone), zero, tof.counts))
    if lost:
        data = replace(data, counts=where_live(data.counts), tof=tof)
    return data, lost


def _reachable_lines(
    data: Measurement, system: System, support: np.ndarray
) -> tuple[Values, float]:
    if (lines := system.listed_lines) is None:
        return _reachable(
            np.asarray(data.counts), np.asarray(data.background), None, system, support
        )
    counts = values_at(data.counts, lines)
    missed = (values_at(data.background, lines) == 0) & (counts > 0)
    if missed.any():
        lengths = system.forward_entries(support.astype(np.float32), tof=False)
        missed &= too_short(lengths, system.grid, tof=False)
    if not missed.any():
        return data.counts, 0.0
    kept = SparseSinogram(data.layout.shape, lines, np.where(missed, np.float32(0), counts))
    return kept, float(counts[missed].sum(dtype=np.float64))


def _reachable(
    counts: np.ndarray,
    background: np.ndarray,
    bins: TofBins | None,
    system: System,
    support: np.ndarray,
) -> tuple[np.ndarray, float]:
    if background.min(initial=1) > 0 or not np.any(counts, where=background == 0):
        return counts, 0.0
    layout, kept, lost = system.layout, counts, 0.0
    for views in system.blocks:
        lengths = system.forward(support.astype(np.float32), views, bins is not None).ravel()
        for view in views:
            at = view if bins is None else bins.of_view(view, layout)
            view_counts = counts[at]
            length = lengths[: view_counts.size].reshape(view_counts.shape)
            lengths = lengths[view_counts.size :]
            missed = too_short(length, system.grid, bins is not None)
            missed &= (background[at] == 0) & (view_counts > 0)
            if missed.any():
                kept = counts.copy() if kept is counts else kept
                lost += float(counts[at][missed].sum(dtype=np.float64))
                kept[at][missed] = 0
    return kept, lost
