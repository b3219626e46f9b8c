"""The pass over the data that opens each iteration of `auto`, and the subsets' noise in it.

The views are taken in two interleaved halves. Their back-projected ratios differ only by the noise
of the counts, so the square of that difference estimates the variance of any subset's ratios.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdprecon.model.likelihood import dot
from sdprecon.model.objective import Objective
from sdprecon.projection.batches import NEIGHBOURS
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.auto.heavy import HEAVY, HeavyLines, heaviest, leverage_per_excess

_SMOOTHING_VOXELS = 4.0


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What one data pass gives at `image`. `value` is the objective, of which `penalty` is beta R.

    `ratios` is A^T (counts / mean). `noise` is the variance of each voxel's `ratios`, relative to
    their square, without the heavy lines. `body_noise` is its mean, weighted by the counts that
    each voxel gives.
    """

    image: np.ndarray
    value: float
    penalty: float
    ratios: np.ndarray
    heavy: HeavyLines | None
    noise: np.ndarray
    body_noise: float


def take_snapshot(
    objective: Objective, image: np.ndarray, snapshot_integrals: np.ndarray
) -> Snapshot:
    """Return the snapshot of an image, and fill `snapshot_integrals`. It costs one data pass."""
    likelihood = objective.likelihood
    system, views = likelihood.system, np.arange(likelihood.system.layout.views)
    by_plane = leverage_per_excess(likelihood, image)
    # Neighbouring views stay together where there are enough, as they are projected faster so.
    group = NEIGHBOURS if len(views) >= 16 * NEIGHBOURS else 1
    second = views // group % 2 == 1
    halves = [
        likelihood.value_and_ratios(image, views[in_half], snapshot_integrals, HEAVY / by_plane)
        for in_half in (~second, second)
        if in_half.any()
    ]
    with_counts = sum(half.with_counts for half in halves)
    candidates = np.concatenate([half.candidates for half in halves])
    entries = heaviest(likelihood, candidates, snapshot_integrals, by_plane, with_counts)
    heavy = (
        HeavyLines(likelihood, entries, snapshot_integrals, with_counts) if len(entries) else None
    )

    ratios, difference = halves[0].ratios, np.zeros_like(image)
    if len(halves) == 2:
        share = np.float32(second.mean())  # the halves may differ in size
        ratios += halves[1].ratios
        difference = share * ratios - halves[1].ratios
        if heavy:
            difference -= heavy.backproject_ratios(share - second)
        difference /= np.maximum(np.maximum(likelihood.sensitivity, ratios), np.float32(1e-30))
        difference *= likelihood.support
        difference *= difference / (share * (1 - share))
    width_mm = _SMOOTHING_VOXELS * system.grid.voxel_mm[0]
    noise = Gaussian(system.grid, (width_mm, width_mm, 0), system.threads)(difference)
    trues = dot(likelihood.sensitivity, image)
    penalty = objective.penalty(image)
    value = trues - math.fsum(np.concatenate([half.logs for half in halves])) + penalty
    body_noise = dot(likelihood.sensitivity * image, noise) / max(trues, 1e-300)
    return Snapshot(image, value, penalty, ratios, heavy, noise, body_noise)
