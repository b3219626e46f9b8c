"""The solvers' element-wise updates, each in one sweep over flat arrays.

Comparisons are written so that a NaN stays a NaN, for the loop to notice. `pull` is that of
`Objective.subset_pull`.
"""

import numpy as np

from sdprecon.projection.jit import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def em_update(
    image: np.ndarray,
    ratios: np.ndarray,
    subset_sensitivity: np.ndarray,
    sensitivity: np.ndarray,
    share: float,
    level: float,
) -> None:
    for j in range(len(image)):
        # A voxel that this subset hardly sees keeps its value.
        seen = subset_sensitivity[j] > np.float32(1e-3) * share * sensitivity[j]
        value = image[j] * (ratios[j] / subset_sensitivity[j]) if seen else image[j]
        # Denormal numbers are slow on many CPUs.
        image[j] = _ZERO if value < np.float32(1e-20) * level else value


@kernel
def bsrem_update(
    image: np.ndarray,
    pull: np.ndarray,
    sensitivity: np.ndarray,
    inverse_p: np.ndarray,
    nu: np.ndarray,
    step: float,
    t: float,
    upper: float,
) -> None:
    for j in range(len(image)):
        f, gradient = image[j], sensitivity[j] - pull[j]
        value = f - step * nu[j] * (min(f, upper - f) * inverse_p[j]) * gradient
        value = t if value <= _ZERO else upper - t if value >= upper else value
        image[j] = value if inverse_p[j] > _ZERO else _ZERO


@kernel
def svrg_update(
    image: np.ndarray,
    gradient: np.ndarray,
    anchor: np.ndarray,
    full: np.ndarray,
    scaling: np.ndarray,
    weight: float,
    step: float,
) -> None:
    for j in range(len(image)):
        value = image[j] - step * scaling[j] * (weight * (gradient[j] - anchor[j]) + full[j])
        image[j] = _ZERO if value < _ZERO else value


@kernel
def gather_snapshot(
    summed: np.ndarray, largest: np.ndarray, ratios: np.ndarray, weight: float
) -> None:
    for j in range(len(summed)):
        summed[j] += ratios[j]
        largest[j] = max(largest[j], weight * ratios[j])


@kernel
def momentum_update(
    image: np.ndarray,
    ahead: np.ndarray,
    pull: np.ndarray,
    anchor_ratios: np.ndarray,
    anchor_gradient: np.ndarray,
    load: np.ndarray,
    stiffness: np.ndarray,
    weight: float,
    step: float,
    momentum: float,
    speed_limit: float,
    offset: float,
    slack: float,
    prior_factor: float,
) -> None:
    for j in range(len(image)):
        gradient = anchor_gradient[j] + weight * (anchor_ratios[j] - pull[j])
        y, spring = ahead[j], weight * stiffness[j]
        room, give = y + offset, _ONE + spring * slack
        # 1 / (load / room + prior_factor x spring / give), with one division.
        move = -step * gradient * room * (give / (load[j] * give + prior_factor * spring * room))
        # A line with counts but almost no mean would throw its voxels far out.
        value = y + (room if move > room else move)
        value = _ZERO if value < np.float32(1e-12) * offset or load[j] == _ZERO else value
        y = value + min(max(momentum * (value - image[j]), -speed_limit), speed_limit)
        image[j], ahead[j] = value, _ZERO if y < np.float32(1e-12) * offset else y
