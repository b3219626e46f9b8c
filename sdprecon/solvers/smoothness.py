"""The SDP weights nu, which lengthen steps where the image is smooth and shorten them at edges."""

from typing import Any

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.solvers import smoothness_kernels as kernels

_LEAST_MU = 0.01


def gradient_magnitude(image: np.ndarray, threads: int = 1) -> tuple[np.ndarray, float]:
    """Return the length of the image's spatial gradient at each voxel, and the image's mean.

    The gradient is that of `numpy.gradient` over the axes longer than one voxel, so it is per voxel
    and not per mm. The image must be float32, and negative values count as zero in the mean.
    """
    nx, ny, nz = image.shape
    box = image.reshape((nx, ny, nz) if nz > 1 else (1, nx, ny))
    out, sums = np.empty_like(box), np.empty(len(box))
    run_ranges(
        threads,
        len(box),
        lambda a, b: kernels.gradient_magnitude(out, sums, box, a, b),
        box[0].size,
    )
    return out.reshape(image.shape), sum(sums.tolist()) / image.size


def smoothness_weights(image: np.ndarray, nu1: float, nu2: float, threads: int) -> np.ndarray:
    """Return the image of weights nu = clip(mean(mu) / mu, nu1, nu2).

    Here mu = max(0.01, |spatial gradient| / mean(image)) measures how rough the image is at each
    voxel. Both means are over the whole grid.
    """
    out, mean = gradient_magnitude(image, threads)
    planes = out.reshape(len(out) if image.shape[2] > 1 else 1, -1)
    least, sums = _LEAST_MU * mean, np.empty(len(planes))
    size = planes.shape[1]
    run_ranges(
        threads, len(planes), lambda a, b: kernels.sum_above(sums, planes, least, a, b), size
    )
    numbers: list[Any] = [np.float32(n) for n in (least, sum(sums.tolist()) / out.size, nu1, nu2)]
    flat = out.ravel()
    run_ranges(threads, flat.size, lambda a, b: kernels.clipped_inverse(flat[a:b], *numbers))
    return out
