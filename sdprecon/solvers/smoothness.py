"""The paper's nu: longer steps where the image is smooth, shorter ones at its edges."""

from typing import Any

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.solvers import smoothness_kernels as kernels

_LEAST_MU = 0.01


def gradient_magnitude(image: np.ndarray, threads: int = 1) -> tuple[np.ndarray, float]:
    """|numpy.gradient(image)| over the axes longer than one voxel, and the image's mean."""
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
    """clip(mean(mu) / mu, nu1, nu2), with mu = max(0.01, |gradient| / mean(image))."""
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
