"""The solvers' element-wise updates. Each is one sweep over flat float32 images, done in place.

Comparisons are written so that a NaN stays a NaN, for the loop to notice. A subset's `pull` is its
sensitivity minus its gradient, as `Objective.subset_pull` gives it.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


class Gradient(NamedTuple):
    """A subset's gradient, sensitivity - pull, as its two terms."""

    sensitivity: np.ndarray
    pull: np.ndarray


class Corrected(NamedTuple):
    """A variance-reduced estimate of the whole gradient: full + weight x (plus - minus)."""

    full: np.ndarray
    weight: float
    plus: np.ndarray
    minus: np.ndarray


class Curvature(NamedTuple):
    """auto's preconditioner at y is 1 / (load / (y + offset) + factor x s / (1 + s x slack)).

    s is the prior's stiffness, scaled from the subset's share to the whole.
    """

    load: np.ndarray
    offset: float
    stiffness: np.ndarray
    slack: float
    factor: float


class Pace(NamedTuple):
    """The step length, the momentum, and the most that momentum may add to any voxel."""

    step: float
    momentum: float
    limit: float


@kernel
def em_update(
    image: np.ndarray, subset: Gradient, sensitivity: np.ndarray, share: float, level: float
) -> None:
    """f <- f x pull / the subset's sensitivity. `level` is the scale of the image."""
    for j in range(len(image)):
        # A voxel that this subset hardly sees keeps its value.
        seen = subset.sensitivity[j] > np.float32(1e-3) * share * sensitivity[j]
        value = image[j] * (subset.pull[j] / subset.sensitivity[j]) if seen else image[j]
        # Denormal numbers are slow on many CPUs.
        image[j] = _ZERO if value < np.float32(1e-20) * level else value


@kernel
def bsrem_update(
    image: np.ndarray, subset: Gradient, inverse_p: np.ndarray, nu: np.ndarray, step: float,
    t: float, upper: float,
) -> None:  # fmt: skip
    """f <- P_t(f - step x nu x min(f, upper - f) / p x gradient), as in the paper."""
    for j in range(len(image)):
        f, gradient = image[j], subset.sensitivity[j] - subset.pull[j]
        value = f - step * nu[j] * (min(f, upper - f) * inverse_p[j]) * gradient
        value = t if value <= _ZERO else upper - t if value >= upper else value
        image[j] = value if inverse_p[j] > _ZERO else _ZERO


@kernel
def svrg_update(image: np.ndarray, g: Corrected, scaling: np.ndarray, step: float) -> None:
    """f <- max(0, f - step x scaling x g)."""
    for j in range(len(image)):
        value = image[j] - step * scaling[j] * (g.weight * (g.plus[j] - g.minus[j]) + g.full[j])
        image[j] = _ZERO if value < _ZERO else value


@kernel
def gather_snapshot(
    summed: np.ndarray, largest: np.ndarray, ratios: np.ndarray, weight: float
) -> None:
    """Add one subset's ratios to `summed`, and keep the largest weighted ratio of each voxel."""
    for j in range(len(summed)):
        summed[j] += ratios[j]
        largest[j] = max(largest[j], weight * ratios[j])


@kernel
def momentum_update(
    image: np.ndarray, ahead: np.ndarray, g: Corrected, curve: Curvature, pace: Pace
) -> None:
    """One subiteration of `auto`, whose module gives the formula. `ahead` is its y."""
    load, least = curve.load, np.float32(1e-12) * curve.offset
    for j in range(len(image)):
        gradient = g.full[j] + g.weight * (g.plus[j] - g.minus[j])
        y, spring = ahead[j], g.weight * curve.stiffness[j]
        room, give = y + curve.offset, _ONE + spring * curve.slack
        # The preconditioner is rearranged to need only one division.
        move = (
            -pace.step * gradient * room * (give / (load[j] * give + curve.factor * spring * room))
        )
        # A line with counts but almost no mean would throw its voxels far out.
        value = y + (room if move > room else move)
        value = _ZERO if value < least or load[j] == _ZERO else value
        y = value + min(max(pace.momentum * (value - image[j]), -pace.limit), pace.limit)
        image[j], ahead[j] = value, _ZERO if y < least else y
