"""Finds the beta at which the minimiser has a wanted noise, from the counts alone.

A second set of counts is made by moving each count g up or down, at random, by half of sqrt(g). The
minimisers of the two sets then differ by half of what the noise of the counts does to the image.
`auto` approaches both side by side, and beta is corrected as they go.

Splitting the counts into halves would tell the same only for a linear method. Each half is noisier
than the scan, and the prior smooths large differences less than small ones.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.objective import Objective
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.distance import body_ceiling, prior_strength
from sdprecon.solvers.smoothness import gradient_magnitude

IMAGES = 12  # held in memory, beyond those of a run
COPIES = 3  # values held for each bin of the data

_SEED, _BLOCK = 0, 2**20
_PERTURBATION = 0.5  # of a count's standard deviation
_SMOOTHING_VOXELS = 4.0
_FLAT = 0.7  # the share of the body that counts as flat
_MEDIAN_SIZE = 0.6745  # of a Gaussian's values, in standard deviations
_BODY = 0.15  # of the body's ceiling; anything darker is air, or a cold spot

_STRENGTHS = 1e-4, 100.0  # of the prior; beyond these, the minimiser is out of reach
_QUICK = 0.04, 2.0  # between these, one iteration has the noise within a few per cent
_SLOPE_2D, _SLOPE_3D = 0.55, 0.75  # the noise falls about as beta to this power
_SLOPES = 0.2, 1.0
_NEAR = 0.15  # the logarithm of noise / wanted, from which beta can be extrapolated
_FAR = 0.3  # if that logarithm is beyond this, one iteration is enough to choose the next beta
_STEADY = 0.04  # the most that the noise should still have to change
_MOST_ITERATIONS, _MOST_BETAS = 30, 10


class Point(NamedTuple):
    """A beta, and the relative noise that was measured with it."""

    beta: float
    noise: float


def perturbed(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood of the second set of counts, which is the same in every call."""
    random, counts = np.random.default_rng(_SEED), likelihood.terms.counts.copy()
    for first in range(0, len(counts), _BLOCK):
        part = counts[first : first + _BLOCK]
        bits = np.unpackbits(random.integers(256, size=_BLOCK // 8, dtype=np.uint8))[: len(part)]
        part += (bits - np.float32(0.5)) * np.float32(2 * _PERTURBATION) * np.sqrt(part)
        np.maximum(part, 0, out=part)
    return likelihood.with_counts(counts)


def relative_noise(likelihood: Likelihood, image: np.ndarray, error: np.ndarray) -> float:
    """Return the standard deviation of error / smoothed image over the flatter part of the body.

    The prior spares edges, so they are noisier than the uniform tissue that users measure. The
    deviation is therefore taken from the median size, which the few edges that remain do not move.
    Each voxel is weighted by its activity, up to the body's ceiling, and by its slice's
    sensitivity. So the figure is that of well-seen, active tissue.
    """
    system = likelihood.system
    smooth = Gaussian(system.grid, _SMOOTHING_VOXELS * system.grid.voxel_mm[0], system.threads)
    level = smooth(image)
    ceiling = min(body_ceiling(level), float(level.max()) * 2)
    body = level > _BODY * ceiling
    by_slice = likelihood.sensitivity.sum(axis=(0, 1), dtype=float)
    weights = (np.minimum(level, ceiling) * by_slice)[body]
    if not weights.sum() > 0:
        raise InputError(
            "no activity is left in which to measure the noise, since the background explains all "
            "the counts; are the randoms and the scatter those of this scan and time frame?"
        )
    slopes = smooth(gradient_magnitude(level, system.threads)[0])[body] / level[body]
    weights *= slopes <= _quantile(slopes, _FLAT, weights)
    return _quantile(np.abs(error[body] / level[body]), 0.5, weights) / _MEDIAN_SIZE


def _quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


class _PairedRuns:
    """Iterations on the counts and on the perturbed counts, each continuing from its last image."""

    def __init__(self, objective: Objective, start: np.ndarray) -> None:
        self._objectives = objective, replace(objective, likelihood=perturbed(objective.likelihood))
        self._images = start, start

    def noise_at(self, beta: float, wanted: float, advance: Callable[[], object]) -> float:
        """Iterate until the noise is known well enough to choose the next beta."""
        real, other = (Auto(replace(each, beta=beta)) for each in self._objectives)
        first, second = real.start(self._images[0]), other.start(self._images[1])
        before = math.nan
        for k in range(1, _MOST_ITERATIONS + 1):
            first = real.iterate(first)
            # With the same subsets, most of what is left to converge cancels in the difference.
            second = other.iterate(replace(second, subsets=first.subsets))
            error = (second.image - first.image) / np.float32(_PERTURBATION)
            noise = max(relative_noise(real.objective.likelihood, first.image, error), 1e-9)
            advance()
            off = abs(math.log(noise / wanted))
            to_come = abs(math.log(noise / before)) * k / 2
            quick = _QUICK[0] < first.strength < _QUICK[1]
            if quick or to_come < max(_STEADY, off / 2) or (k == 1 and off > _FAR):
                break
            before = noise
        self._images = first.image, second.image
        return noise


def beta_for_noise(
    objective: Objective,
    start: np.ndarray,
    wanted: float,
    advance: Callable[[], object] = lambda: None,
) -> float:
    """Return the beta, to three digits, at which the minimiser's `relative_noise` is `wanted`.

    The search begins at the objective's own beta and the image `start`. `advance` is called after
    each iteration. If no usable beta gives that noise, the `InputError` says how near one comes.
    """
    per_beta = prior_strength(replace(objective, beta=1.0), start)
    least, most = (strength / max(per_beta, 1e-300) for strength in _STRENGTHS)
    runs = _PairedRuns(objective, start)
    beta, last = objective.beta, None
    slope = _SLOPE_3D if start.shape[2] > 1 else _SLOPE_2D
    for _ in range(_MOST_BETAS):
        beta = min(max(beta, least), most)
        point = Point(beta, runs.noise_at(beta, wanted, advance))
        if last and last.beta != beta:
            fall = math.log(last.noise / point.noise) / math.log(beta / last.beta)
            slope = min(max(fall, _SLOPES[0]), _SLOPES[1])
        off = math.log(point.noise / wanted)
        beta *= math.exp(off / slope)
        if abs(off) < _NEAR:
            return float(f"{beta:.3g}")
        if last and last.beta == point.beta == (most if off > 0 else least):
            break
        last = point
    raise InputError(_out_of_reach(wanted, point))


def _out_of_reach(wanted: float, nearest: Point) -> str:
    found = f"beta {nearest.beta:.2g}, the noise is {nearest.noise:.2g}"
    if nearest.noise < wanted:
        return (
            f"{wanted:g} cannot be reached: with almost no prior, {found}. "
            "Ask for less, or use smaller voxels"
        )
    return (
        f"{wanted:g} cannot be reached: with a prior that flattens the image, {found}. "
        "Ask for more, or use more counts"
    )
