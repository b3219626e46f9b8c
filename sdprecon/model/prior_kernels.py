"""The relative difference prior's kernel."""

from typing import Any

import numpy as np

from sdprecon.projection.jit import helper, kernel
from sdprecon.projection.simd import LANES, add_to, fill, load, magnitude, store

VALUE, GRADIENT, CURVATURE = range(3)


@helper
def _pair(own: Any, other: Any, gamma: Any, epsilon: Any, what: int) -> Any:
    """d^2 / D for one pair, or its first or second derivative by `own`.

    Dividing twice by D, never by its square, keeps tiny and huge images in float32's range.
    """
    difference, rest = own - other, other + epsilon
    denominator = gamma * magnitude(difference) + (own + rest)
    inverse = 1 / denominator
    if what == GRADIENT:
        return (difference * inverse) * ((other + rest) * inverse + 1)
    if what == VALUE:
        return difference * inverse * difference
    share = (other + rest) * inverse
    return 2 * share * share * inverse


@kernel
def add_pair_sums(
    out: np.ndarray,
    image: np.ndarray,
    kappa: np.ndarray,
    steps: tuple[int, int, int],
    offsets: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    gamma: float,
    epsilon: float,
    what: int,
    run: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Adds each voxel's sum over its neighbours to planes `start` to `stop` of `out`.

    `image` and `kappa` are padded; kappa is zero in the padding, which removes those pairs.
    Only elements `spans[i, j, 0]` to `spans[i, j, 1]` of each run are computed.
    """
    _, runs, length = out.shape
    for i in range(start, stop):
        for j in range(runs):
            first, last = spans[i, j, 0], spans[i, j, 1]
            for k in range(first, last, LANES):
                at = steps[0] + i * steps[1] + j * steps[2] + k
                own, summed = load(image, at), fill(0)
                for n in range(len(offsets)):
                    pair = _pair(
                        own, load(image, at + offsets[n]), fill(gamma), fill(epsilon), what
                    )
                    summed += pair * (load(kappa, at + offsets[n]) * weights[n])
                summed *= load(kappa, at)
                if k + LANES <= length:
                    add_to(out, (i * runs + j) * length + k, summed)
                else:
                    store(run, 0, summed)
                    for n in range(np.uintp(length - k)):
                        out[np.uintp(i), np.uintp(j), np.uintp(k) + n] += run[n]
