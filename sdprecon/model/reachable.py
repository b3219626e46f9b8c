"""The removal of counts that no image could explain.

Counts in a bin whose mean is zero for every image would make the objective infinite. Such a bin has
no background, and either is dead (its factor is zero) or misses the support.
"""

import logging
from dataclasses import replace

import numpy as np

from sdprecon.model.measurement import Measurement
from sdprecon.model.system import System
from sdprecon.projection.tof_bins import TofBins

_GRAZING = 0.01  # of a voxel: a shorter path through the support is no path


def drop_unreachable(
    data: Measurement, system: System, support: np.ndarray
) -> tuple[Measurement, float]:
    """Return the measurement with such counts set to zero, and the number of counts removed.

    A warning is logged if there were any. The arrays of `data` are not changed.
    """
    counts, lost = _reachable(data.counts, data.background, None, data.factors, system, support)
    tof = data.tof
    if tof is not None:
        kept, lost = _reachable(tof.counts, tof.background, tof.bins, data.factors, system, support)
        tof = replace(tof, counts=kept)
    if lost:
        logging.getLogger(__name__).warning(
            f"Ignoring {lost:,.6g} counts ({lost / data.counts.sum(dtype=np.float64):.2%}) in bins "
            "that have no background, and are dead or miss the image"
        )
    return replace(data, counts=counts, tof=tof), lost


def _reachable(
    counts: np.ndarray,
    background: np.ndarray,
    bins: TofBins | None,
    factors: np.ndarray,
    system: System,
    support: np.ndarray,
) -> tuple[np.ndarray, float]:
    if background.min(initial=1) > 0 or not np.any(counts, where=background == 0):
        return counts, 0.0
    layout, kept, lost = system.layout, counts, 0.0
    least_mm = _GRAZING * min(system.grid.voxel_mm) / (1 if bins is None else 100)
    for views in system.blocks:
        lengths = system.forward(support.astype(np.float32), views, bins is not None).ravel()
        for view in views:
            at, dead = view, factors[view] == 0
            if bins is not None:
                at, dead = (
                    bins.of_view(view, layout),
                    dead.ravel()[bins.lines_of_view(view, layout)],
                )
            length, lengths = lengths[: dead.size].reshape(dead.shape), lengths[dead.size :]
            missed = (dead | (length < least_mm)) & (background[at] == 0) & (counts[at] > 0)
            if missed.any():
                kept = counts.copy() if kept is counts else kept
                lost += float(counts[at][missed].sum(dtype=np.float64))
                kept[at][missed] = 0
    return kept, lost
