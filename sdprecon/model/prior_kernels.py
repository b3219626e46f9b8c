"""The kernel that sums the relative difference prior, or a derivative, over pairs of voxels."""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, fill, load, load_first, magnitude, reciprocal, store_first

VALUE, GRADIENT, HESSIAN = range(3)


class Neighbours(NamedTuple):
    """The images and constants that define the prior's term for each pair of neighbours.

    `image` and `kappa` are flat padded buffers, laid out by `steps` as in `Padded`. Kappa is zero
    in the padding, which removes the pairs that reach outside the image. `offsets` and `weights`
    hold each neighbour's offset in the buffer and its w. `unweighted` says that every w and every
    kappa inside the image is 1, which allows a faster loop.
    """

    image: np.ndarray
    kappa: np.ndarray
    steps: tuple[int, int, int]
    offsets: np.ndarray
    weights: np.ndarray
    gamma: float
    epsilon: float
    unweighted: bool


@helper
def _sums(pairs: Neighbours, at: int, what: int, plain: bool) -> tuple[Any, Any]:
    """Sum the term that `what` chooses over the neighbours, and also the stiffness.

    The prior's term is d^2 / D, and the stiffness is its first derivative divided by d.
    `plain` promises that every neighbour's weight and kappa are 1.
    Dividing twice by D, never by its square, keeps tiny and huge images in float32's range.
    """
    centre, summed, stiffness = load(pairs.image, at), fill(0), fill(0)
    gamma, epsilon = fill(pairs.gamma), fill(pairs.epsilon)
    lifted = centre + epsilon
    for n in range(len(pairs.offsets)):
        other = load(pairs.image, at + pairs.offsets[n])
        weight = fill(1) if plain else load(pairs.kappa, at + pairs.offsets[n]) * pairs.weights[n]
        difference = centre - other
        inverse = reciprocal(gamma * magnitude(difference) + (lifted + other))
        share = (other + other + epsilon) * inverse
        if what == GRADIENT:
            pair_stiffness = (share * weight + weight) * inverse
            summed += difference * pair_stiffness
            stiffness += pair_stiffness
        elif what == VALUE:
            summed += difference * inverse * difference * weight
        else:
            summed += share * share * inverse * (weight * 2)
    return summed, stiffness


@kernel
def add_pair_sums(
    out: np.ndarray,
    stiffness: np.ndarray,
    pairs: Neighbours,
    spans: np.ndarray,
    scale: float,
    what: int,
    start: int,
    stop: int,
) -> None:
    """Add `scale` x each voxel's sum over its neighbours to `out[start:stop]`.

    `what` chooses the terms: the prior's own (VALUE), or their first (GRADIENT) or second (HESSIAN)
    derivatives by that voxel. Each pair is in R twice, so R's derivatives need a `scale` of 2. The
    flat `stiffness` is overwritten unless it is empty; it has meaning only with GRADIENT.

    Only elements `spans[i, j, 0]` up to `spans[i, j, 1]` of each run `out[i, j]` are computed,
    rounded up to whole vectors of 16.
    """
    planes, runs, length = out.shape
    for i in range(start, stop):
        for j in range(runs):
            for k in range(spans[i, j, 0], spans[i, j, 1], LANES):
                at = pairs.steps[0] + i * pairs.steps[1] + j * pairs.steps[2] + k
                to, count = (i * runs + j) * length + k, length - k
                inner = 0 < j < runs - 1 and 0 < k < length - LANES
                # With constants, the loop inside has no branches.
                if what != GRADIENT:
                    summed, stiffness_sum = _sums(pairs, at, what, False)
                elif pairs.unweighted and inner and (planes == 1 or 0 < i < planes - 1):
                    summed, stiffness_sum = _sums(pairs, at, GRADIENT, True)
                else:
                    summed, stiffness_sum = _sums(pairs, at, GRADIENT, False)
                kappa = load(pairs.kappa, at)
                store_first(out, to, count, load_first(out, to, count) + summed * kappa * scale)
                if stiffness.size:
                    store_first(stiffness, to, count, stiffness_sum * kappa * abs(scale))
