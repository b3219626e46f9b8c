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
_HOPELESS_NOISE = 0.012  # in the body; the heavy lines are too few to make up for more
_TINY = np.float32(1e-30)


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
    objective: Objective, image: np.ndarray, snapshot_integrals: np.ndarray, with_heavy: bool = True
) -> Snapshot:
    """Return the snapshot of an image, and fill `snapshot_integrals`. It costs one data pass.

    Heavy lines are sought only `with_heavy`, and not in a scan that is too sparse for any subsets.
    """
    likelihood = objective.likelihood
    system, views = likelihood.system, np.arange(likelihood.system.layout.views)
    by_plane = leverage_per_excess(likelihood, image) if with_heavy else np.zeros(0)
    # Neighbouring views stay together where there are enough, as they are projected faster so.
    group = NEIGHBOURS if len(views) >= 16 * NEIGHBOURS else 1
    second = views // group % 2 == 1
    halves = [
        likelihood.value_and_ratios(image, views[in_half], snapshot_integrals, HEAVY / by_plane)
        for in_half in (~second, second)
        if in_half.any()
    ]
    ratios, difference = halves[0].ratios, np.zeros_like(image)
    share = np.float32(second.mean())  # the halves may differ in size
    if len(halves) == 2:
        ratios += halves[1].ratios
        difference = share * ratios - halves[1].ratios
    trues = dot(likelihood.sensitivity, image)
    weights = likelihood.sensitivity * image

    def noise_of(difference: np.ndarray) -> tuple[np.ndarray, float]:
        relative = difference / np.maximum(np.maximum(likelihood.sensitivity, ratios), _TINY)
        relative *= likelihood.support
        relative *= relative / (share * (1 - share) or 1)
        width_mm = _SMOOTHING_VOXELS * system.grid.voxel_mm[0]
        noise = Gaussian(system.grid, (width_mm, width_mm, 0), system.threads)(relative)
        return noise, dot(weights, noise) / max(trues, 1e-300)

    with_counts = sum(half.with_counts for half in halves)
    entries = np.sort(np.concatenate([half.candidates for half in halves]))
    if len(entries):
        entries = heaviest(likelihood, entries, snapshot_integrals, by_plane, with_counts)
    heavy, (noise, body_noise) = None, noise_of(difference)
    if len(entries) and body_noise < _HOPELESS_NOISE:
        heavy = HeavyLines(likelihood, entries, snapshot_integrals, with_counts)
        if len(halves) == 2:
            noise, body_noise = noise_of(difference - heavy.backproject_ratios(share - second))
    penalty = objective.penalty(image)
    value = trues - math.fsum(np.concatenate([half.logs for half in halves])) + penalty
    return Snapshot(image, value, penalty, ratios, heavy, noise, body_noise)


def take_plain_snapshot(
    objective: Objective, image: np.ndarray, snapshot_integrals: np.ndarray
) -> Snapshot:
    """Return the snapshot for a single subset, which has no noise and no heavy lines."""
    likelihood = objective.likelihood
    views = np.arange(likelihood.system.layout.views)
    found = likelihood.value_and_ratios(image, views, snapshot_integrals, np.zeros(0))
    penalty = objective.penalty(image)
    value = dot(likelihood.sensitivity, image) - math.fsum(found.logs) + penalty
    return Snapshot(image, value, penalty, found.ratios, None, np.zeros_like(image), 0.0)
