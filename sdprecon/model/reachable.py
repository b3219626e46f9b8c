"""The removal of counts that no image could explain.

Counts in a bin whose mean is zero for every image would make the objective infinite. Such a bin has
no background, and misses the support. Dead lines say nothing about the image either, and files
hold all sorts of values there, so those are removed too.
"""

import math
from dataclasses import replace

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.model.measurement import Measurement, dead_lines, in_dead_lines
from sdprecon.model.system import System
from sdprecon.projection.tof_bins import TofBins

_GRAZING = 0.01  # of a voxel: a shorter path through the support counts as a miss


def drop_unreachable(
    data: Measurement, system: System, support: np.ndarray
) -> tuple[Measurement, float, float]:
    """Return the measurement with such counts set to zero, and the numbers of counts removed.

    The first is of those that miss the support, and the second of those in dead lines. The arrays
    of `data` are not changed.
    """
    data, in_dead = _without_dead(data)
    counts, lost = _reachable(data.counts, data.background, None, system, support)
    tof = data.tof
    if tof is not None:
        kept, lost = _reachable(tof.counts, tof.background, tof.bins, system, support)
        tof = replace(tof, counts=kept)
    return replace(data, counts=counts, tof=tof), lost, in_dead


def too_short(lengths_mm: np.ndarray, grid: Grid, tof: bool) -> np.ndarray:
    """Mark the lines that miss the support, given their projections of it."""
    return lengths_mm < _GRAZING * min(grid.voxel_mm) / (100 if tof else 1)


def _without_dead(data: Measurement) -> tuple[Measurement, float]:
    lost, expected = in_dead_lines(data)
    # Dead lines that hold just their background only add a constant to the objective.
    usual = abs(lost - expected) <= 5 * math.sqrt(expected)
    if usual and (not lost or lost < 0.9 * data.counts.sum(dtype=np.float64)):
        return data, 0.0
    dead, tof, zero = dead_lines(data.factors), data.tof, np.float32(0)
    if expected:
        data = replace(data, background=np.where(dead, zero, data.background))
    if lost and tof:
        views = range(data.layout.views)
        gone = [dead[v].ravel()[tof.bins.lines_of_view(v, data.layout)] for v in views]
        tof = replace(tof, counts=np.where(np.concatenate(gone), zero, tof.counts))
    if lost:
        data = replace(data, counts=np.where(dead, zero, data.counts), tof=tof)
    return data, lost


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
