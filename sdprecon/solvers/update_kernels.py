"""The solvers' element-wise updates. Each is one sweep over flat float32 images, done in place.

Comparisons are written so that a NaN stays a NaN, for the loop to notice. A subset's `pull` is its
sensitivity minus its gradient, as `Objective.subset_pull` gives it.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


class Gradient(NamedTuple):
    """A subset's gradient, held as the two terms of sensitivity - pull."""

    sensitivity: np.ndarray
    pull: np.ndarray


class Corrected(NamedTuple):
    """The terms of a variance-reduced estimate of the whole gradient.

    The estimate is full + weight x (plus - minus). `full` is the gradient at the last snapshot,
    `plus - minus` brings it up to date from one subset, and `weight` is 1 / that subset's share.
    """

    full: np.ndarray
    weight: float
    plus: np.ndarray
    minus: np.ndarray


class Curvature(NamedTuple):
    """The terms of the preconditioner P that `auto` uses at the point y.

        1 / P = load / (y + offset) + factor x s / (1 + s x slack)

    The first term is the likelihood's curvature, and the second the prior's. s is the prior's
    `stiffness`, which the kernel scales up from the subset's share to the whole.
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
    """Apply one OSEM update, f <- f x pull / the subset's sensitivity.

    A voxel keeps its value if the subset's sensitivity there is at most a thousandth of `share` x
    the whole `sensitivity`. `level` is the scale of the image; values below 1e-20 of it become 0.
    """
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
    """Apply one BSREM or SDP update, as in Guo et al. (2022).

        f <- P_t(f - step x nu x min(f, upper - f) x inverse_p x gradient)

    P_t moves a value at or below 0 to t, and one at or above `upper` to upper - t. `inverse_p` is
    the number of subsets over the sensitivity. Where it is zero, outside the support, f becomes 0.
    """
    for j in range(len(image)):
        f, gradient = image[j], subset.sensitivity[j] - subset.pull[j]
        value = f - step * nu[j] * (min(f, upper - f) * inverse_p[j]) * gradient
        value = t if value <= _ZERO else upper - t if value >= upper else value
        image[j] = value if inverse_p[j] > _ZERO else _ZERO


@kernel
def svrg_update(image: np.ndarray, g: Corrected, scaling: np.ndarray, step: float) -> None:
    """Apply one SVRG update, f <- max(0, f - step x scaling x g), for the gradient estimate g."""
    for j in range(len(image)):
        value = image[j] - step * scaling[j] * (g.weight * (g.plus[j] - g.minus[j]) + g.full[j])
        image[j] = _ZERO if value < _ZERO else value


@kernel
def gather_snapshot(
    summed: np.ndarray, largest: np.ndarray, ratios: np.ndarray, weight: float
) -> None:
    """Add one subset's `ratios` to `summed`, and raise `largest` to at least weight x ratios."""
    for j in range(len(summed)):
        summed[j] += ratios[j]
        largest[j] = max(largest[j], weight * ratios[j])


@kernel
def momentum_update(
    image: np.ndarray, ahead: np.ndarray, g: Corrected, curve: Curvature, pace: Pace
) -> None:
    """Apply one subiteration of `auto`, whose module gives the formula.

    `image` is its x and `ahead` is its y; both are updated. The step raises a voxel by at most y +
    offset, and momentum moves it by at most `pace.limit`. Voxels with no load become 0.
    """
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
