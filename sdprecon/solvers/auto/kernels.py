"""The kernel that updates each voxel in a subiteration of `auto`."""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel
from sdprecon.compute.simd import LANES, fill, larger, load_first, store_first, where_positive


class Iterates(NamedTuple):
    """The images x, y and z of `auto`'s formula, and `move`, which is y - z."""

    image: np.ndarray
    ahead: np.ndarray
    anchor: np.ndarray
    move: np.ndarray


class Estimate(NamedTuple):
    """The terms of the gradient estimate, which is sensitivity - ratios - weight x correction.

    `ratios` is A^T (counts / mean) at the snapshot, with the heavy lines up to date. `correction`
    is the change in one subset's ratios since then, minus its share of the prior's gradient.
    `weight` is 1 / share.
    """

    sensitivity: np.ndarray
    ratios: np.ndarray
    weight: float
    correction: np.ndarray


class Curvature(NamedTuple):
    """The terms of the preconditioner P that `auto` uses at the point y.

        1 / P = data_curvature / (y + offset) + factor x s / (1 + s x slack)
        data_curvature = noise_factor x max(sensitivity, ratios)

    The first term is the likelihood's curvature, and the second the prior's. s is the prior's
    `stiffness`, which the kernel scales up from the subset's share to the whole.
    """

    noise_factor: np.ndarray
    offset: float
    stiffness: np.ndarray
    slack: float


class StepAndMomentum(NamedTuple):
    """The step length, the `factor` of `Curvature`'s formula, and the momentum."""

    step: float
    factor: float
    momentum: float


@kernel
def momentum_update(at: Iterates, g: Estimate, curve: Curvature, schedule: StepAndMomentum) -> None:
    """Apply one subiteration of `auto` to x, y and their move, in place.

    A voxel rises by at most y + offset. Voxels without sensitivity become 0, and a NaN stays a NaN,
    for the loop to notice.
    """
    least = np.float32(1e-12) * curve.offset
    for j in range(0, len(at.image), LANES):
        left = len(at.image) - j
        sensitivity, ratios = load_first(g.sensitivity, j, left), load_first(g.ratios, j, left)
        negative_gradient = ratios - sensitivity + load_first(g.correction, j, left) * g.weight
        data_curvature = larger(sensitivity, ratios) * load_first(curve.noise_factor, j, left)
        y = load_first(at.ahead, j, left)
        stiffness = load_first(curve.stiffness, j, left) * g.weight
        scale = y + curve.offset
        damping = 1 + stiffness * curve.slack
        # The preconditioner is rearranged to need only one division.
        denominator = data_curvature * damping + stiffness * scale * schedule.factor
        relative_step = negative_gradient * schedule.step * (damping / denominator)
        # The step is capped, since a line with counts but almost no mean has a huge gradient.
        x = y + scale * (0 - larger(-1, 0 - relative_step))
        x = where_positive(sensitivity, x)
        x -= where_positive(least - x, x)
        y = x + (x - load_first(at.image, j, left)) * schedule.momentum
        y = larger(fill(0), y)
        store_first(at.image, j, left, x)
        store_first(at.ahead, j, left, y)
        store_first(at.move, j, left, y - load_first(at.anchor, j, left))
