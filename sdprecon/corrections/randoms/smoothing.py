"""Randoms for a sinogram whose bins are not pairs of detectors, by smoothing the delayeds."""

import math

import numpy as np

_COUNTS_PER_ESTIMATE = 400  # 5 % noise
_PLANES_AT_ONCE = 32


def smooth_delayeds(delayeds: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Smooth the delayed counts within each plane, in place, and return the same array.

    `delayeds` is a float array and `live` marks the bins that can detect counts; both have shape
    (views, bins, planes). Each live bin becomes a Gaussian mean of the live bins near it. The
    Gaussian is as narrow as the counts allow: it aims at 5 % noise, with a sigma between 1 bin and
    an eighth of the bins. Dead bins get 0, and each plane keeps the total of its live bins.
    """
    views, bins, planes = delayeds.shape
    delayeds *= live
    density = delayeds.sum(dtype=float) / max(np.count_nonzero(live), 1)
    if density == 0:
        return delayeds
    # A 2D Gaussian averages away as much noise as 4 pi sigma^2 equal weights do.
    sigma = math.sqrt(_COUNTS_PER_ESTIMATE / (4 * math.pi * density))
    sigma = max(1.0, min(sigma, bins / 8))
    over_views, over_bins = _gaussian(views, sigma), _gaussian(bins, sigma)
    for start in range(0, planes, _PLANES_AT_ONCE):
        part = np.s_[:, :, start : start + _PLANES_AT_ONCE]
        counts = np.ascontiguousarray(delayeds[part].transpose(2, 0, 1))
        mask = np.ascontiguousarray(live[part].transpose(2, 0, 1), np.float32)
        weights = over_views @ mask @ over_bins
        mean = mask * (over_views @ counts @ over_bins) / np.where(mask > 0, weights, 1)
        before, after = (a.sum(axis=(1, 2), keepdims=True, dtype=float) for a in (counts, mean))
        delayeds[part] = (mean * (before / np.where(after > 0, after, 1))).transpose(1, 2, 0)
    return delayeds


def _gaussian(size: int, sigma: float) -> np.ndarray:
    distance = np.abs(np.arange(size)[:, None] - np.arange(size)) / sigma
    return (np.exp(-0.5 * distance**2) * (distance < 5)).astype(np.float32)
