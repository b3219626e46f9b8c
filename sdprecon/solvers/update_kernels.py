"""The solvers' element-wise updates. Each is one sweep over flat float32 images, done in place.

Comparisons are written so that a NaN stays a NaN, for the loop to notice. A subset's `em_numerator`
is its sensitivity minus its gradient; see `Objective.subset_em_numerator`.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import kernel

_ZERO = np.float32(0)


class Gradient(NamedTuple):
    """A subset's gradient, held as the two terms of sensitivity - em_numerator."""

    sensitivity: np.ndarray
    em_numerator: np.ndarray


class Corrected(NamedTuple):
    """The terms of a variance-reduced estimate of the whole gradient.

    The estimate is full + weight x (plus - minus). `full` is the gradient at the last snapshot,
    `plus - minus` brings it up to date from one subset, and `weight` is 1 / that subset's share.
    """

    full: np.ndarray
    weight: float
    plus: np.ndarray
    minus: np.ndarray


@kernel
def em_update(
    image: np.ndarray, subset: Gradient, sensitivity: np.ndarray, share: float, level: float
) -> None:
    """Apply one OSEM update, f <- f x em_numerator / the subset's sensitivity.

    A voxel keeps its value if the subset's sensitivity there is at most a thousandth of `share` x
    the whole `sensitivity`. `level` is the scale of the image; values below 1e-20 of it become 0.
    """
    for j in range(len(image)):
        # A voxel that this subset hardly sees keeps its value.
        seen = subset.sensitivity[j] > np.float32(1e-3) * share * sensitivity[j]
        value = image[j] * (subset.em_numerator[j] / subset.sensitivity[j]) if seen else image[j]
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
        f, gradient = image[j], subset.sensitivity[j] - subset.em_numerator[j]
        value = f - step * nu[j] * (min(f, upper - f) * inverse_p[j]) * gradient
        value = t if value <= _ZERO else upper - t if value >= upper else value
        image[j] = value if inverse_p[j] > _ZERO else _ZERO


@kernel
def svrg_update(image: np.ndarray, g: Corrected, scaling: np.ndarray, step: float) -> None:
    """Apply one SVRG update, f <- max(0, f - step x scaling x g), for the gradient estimate g."""
    for j in range(len(image)):
        value = image[j] - step * scaling[j] * (g.weight * (g.plus[j] - g.minus[j]) + g.full[j])
        image[j] = _ZERO if value < _ZERO else value
