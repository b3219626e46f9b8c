"""The fit of the simulated scatter's size to the counts."""

from typing import NamedTuple

import numpy as np

# How far three logarithms are expected to stray from 0: that of the scale within the rings, in the
# middle, and those of the outer scales relative to it. The physics is trusted more than the guess
# at the activity beyond the rings.
_SPREADS = np.array([0.5, 0.1, 0.5])
_TO_PARTS = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])
_MOST_STEPS = 30


class ScaleFit(NamedTuple):
    """The three scales, and the relative standard error that the counts alone leave in all."""

    scales: np.ndarray
    error: float


UNFITTED = ScaleFit(np.ones(3), np.inf)


def fit_scales(
    parts: np.ndarray, counts: np.ndarray, others: np.ndarray, start: ScaleFit
) -> ScaleFit:
    """Find the most probable scales of the scatter from before, within and after the rings.

    `parts` has shape (3, cells), and the counts are Poisson about scales . parts + `others`.
    The scales have a log-normal prior about 1. So with few counts, many randoms or no cells at
    all, the result falls back on the physics. The method is Fisher scoring from `start`.
    """
    parts, logs = parts.astype(float), np.linalg.solve(_TO_PARTS, np.log(start.scales))
    for _ in range(_MOST_STEPS):
        slopes = np.exp(_TO_PARTS @ logs)[:, None] * parts
        slopes[1] += slopes[0] + slopes[2]
        mean = slopes[1] + others + 1e-30
        gradient = np.einsum("pc,c->p", slopes, counts / mean - 1)
        information = np.einsum("pc,qc->pq", slopes / mean, slopes)
        # The exponential adds a curvature, without which a scale near zero would never settle.
        curvature = information + np.diag(_SPREADS**-2 + np.maximum(-gradient, 0))
        step = np.linalg.solve(curvature, gradient - logs / _SPREADS**2)
        logs += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 2e-3:
            break
    return ScaleFit(np.exp(_TO_PARTS @ logs), max(float(information[1, 1]), 1e-12) ** -0.5)
