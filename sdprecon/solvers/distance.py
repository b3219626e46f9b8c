"""Estimates of how far `auto` is from the minimiser, judged by how its moves shrink.

A distance is measured in two ways. That of the whole image f is ||f - minimiser|| / ||f||. That of
the body is the same with each voxel weighted by min(1, `body_ceiling` / f), so that a hot spot
counts as ordinary tissue and cannot hide the rest. The constants were fitted on the training half
of scripts/benchmarks/stopping_grid.py and of scripts/solver_grid.py, and on the full D710.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sdprecon.model.likelihood import dot
from sdprecon.model.objective import Objective

_USUAL_STRENGTHS = 1.5e-3, 50.0  # beyond these, the last moves say little about those to come
_WEAK, _STRONG = 0.01, 0.5  # beyond these, the estimate is not trusted
_QUIET = 0.008  # a subset's noise below which two moves are enough for an estimate
_MOST_ITERATIONS = 10
_LEAST_BACKGROUND = 0.02  # of the true counts

_QUANTILE, _HEADROOM = 0.8, 2.0
_MOST_SAMPLES = 2**17


@dataclass(frozen=True)
class Distance:
    """Estimates of the relative distance to the minimiser, which are infinite until there are any.

    `doubt` is None if they can be trusted within a factor of 2, and otherwise says why not.
    """

    whole: float
    body: float
    doubt: str | None


def body_ceiling(image: np.ndarray) -> float:
    """Return a level that the bulk of the body stays below, and only hot spots exceed.

    It is twice the 80th percentile of the voxels, each weighted by its activity up to the image's
    mean. So air counts for little, and a hot spot for its volume alone, however hot it is. A large
    image is sampled, and the level is infinite if the sample holds no activity.
    """
    # A stride that shares no factor with the axes' lengths visits every row and slice.
    strides = itertools.count(image.size // _MOST_SAMPLES + 1)
    stride = next(n for n in strides if math.gcd(n, image.size) == 1)
    values = np.sort(image.ravel()[::stride]).astype(np.float64)
    weights = np.cumsum(np.minimum(values, values.mean()))
    if not weights[-1] > 0:
        return math.inf
    return _HEADROOM * float(np.interp(_QUANTILE * weights[-1], weights, values))


def relative_change(new: np.ndarray, old: np.ndarray) -> float:
    """Return ||new - old|| / ||new||, in the L2 norm. The first argument sets the scale."""
    move = new - old
    return math.sqrt(dot(move, move) / max(dot(new, new), 1e-300))


def relative_changes(new: np.ndarray, *olds: np.ndarray) -> np.ndarray:
    """Return the distances from `new` to each old image: a row for the whole, one for the body."""
    with np.errstate(divide="ignore", over="ignore"):
        weights = np.fmin(1, body_ceiling(new) / np.abs(new))
    squares = [
        [dot(each, each) for each in (image, image * weights)]
        for image in (new, *(new - old for old in olds))
    ]
    return np.sqrt(np.transpose(squares[1:]) / np.maximum(squares[0], 1e-300)[:, None])


def prior_strength(objective: Objective, image: np.ndarray) -> float:
    """Return beta x sum(w kappa^2) / sensitivity, with both averaged over the image's activity.

    It compares the prior's curvature with the likelihood's, and has no unit.
    """
    prior, kappa = objective.prior, objective.prior.settings.kappa
    activity = float(image.sum(dtype=np.float64)) if kappa is None else dot(image * kappa, kappa)
    counts = max(dot(image, objective.likelihood.sensitivity), 1e-300)
    return objective.beta * float(prior.weights.sum()) * activity / counts


def remaining_distance(moves: np.ndarray, strength: float, noise: float) -> float:
    """Estimate the relative distance to the minimiser after k iterations, in one of the two ways.

    `moves` has shape (k, 2). Its columns are c, how far the image moved in each iteration, and d,
    how far in that one and the one before together. The more slowly the moves shrink, and the
    straighter they run, the more is still to come:

        distance = c_k (0.14 + 0.56 r + 0.4 s / (1 - s) + 0.58 q) (k / 3)^0.45

    Here r is c_k / c_(k-1), s is the part of that ratio that continues the earlier move, and q is
    how much the ratio has grown since the last iteration.

    The first move depends mostly on the start. So two moves suffice only for an ordinary prior and
    a low `noise` in the subsets. With a very weak or very strong prior, as `prior_strength`
    measures it, the image converges slowly or oscillates. The estimate is then the cautious k / 5
    times the longest of the last four moves.
    """
    k = len(moves)
    c, d = np.maximum(moves.T, 1e-30)
    moves_needed = 2 if _WEAK < strength < _STRONG and noise < _QUIET else 3
    if k < moves_needed:
        return math.inf
    if not _USUAL_STRENGTHS[0] < strength < _USUAL_STRENGTHS[1]:
        distance = k / 5 * c[1:][-4:].max()
    else:
        # One short move may be luck.
        r = max(c[-1] / c[-2], math.sqrt(c[-1] / c[-3]) if k > 3 else 0)
        s = np.clip((d[-1] ** 2 - c[-1] ** 2) / (2 * c[-2] ** 2) - 0.5, 0, 0.9)
        q = np.clip(c[-1] / c[-2] - (c[-2] / c[-3] if k > 2 else 0), 0, 0.2)
        distance = (
            c[-1] * (0.14 + 0.56 * min(r, 1) + 0.4 * s / (1 - s) + 0.58 * q) * (k / 3) ** 0.45
        )
    return math.inf if math.isnan(distance) else float(distance)


def reason_to_doubt(
    iterations: int, strength: float, background_per_true: float, restarted: bool, short: bool
) -> str | None:
    """Say why `remaining_distance` may be out by more than a factor of 2, or return None.

    `background_per_true` is the scan's background counts over its true ones, and `restarted` says
    whether the solver's safeguard has ever acted. `short` iterations, of a few steps, count half.
    """
    if strength > _STRONG:
        return "the prior outweighs the counts"
    if strength < _WEAK:
        return "the prior is so weak that fine detail converges very slowly"
    if background_per_true < _LEAST_BACKGROUND:
        return "without a background, nearly empty voxels converge unevenly"
    if restarted:
        return "the steps had to be shortened on the way"
    if iterations > (most := _MOST_ITERATIONS * (1 + short)):
        return f"after more than {most} iterations, only the slowest parts are left"
    return None
