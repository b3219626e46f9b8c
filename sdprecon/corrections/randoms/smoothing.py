"""Noise reduction for the delayed counts.

`smooth_delayeds` serves a sinogram whose bins are not pairs of detectors. `denoised` serves the fan
sums and profiles from which singles rates are fitted.
"""

import math

import numpy as np

_COUNTS_PER_ESTIMATE = 400  # 5 % noise
_PLANES_AT_ONCE = 32

_LEAST = 1e-3  # of the expectation, so that no count has a mean of zero
_SIGMAS = 2.0  # by which the departures' variance must exceed that of the noise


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


def denoised(counts: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Estimate the mean of `counts`, which is `expected` unless the counts show otherwise.

    The three arrays have two axes, of which the first goes round the ring. `variance` is that of
    the counts, and is less than `expected` if neighbours share their events. Two kinds of departure
    are kept, each as far as it stands above the noise:

    - Single frequencies, which are smooth trends and the repeating pattern of detector blocks. Of
      many frequencies some are strong by chance, so the threshold rises with the frequency.
    - The remainder, which differs at random from one element to the next. It is multiplied by the
      Wiener gain, 1 - noise variance / total variance.
    """
    from scipy import fft

    live = expected > 0
    sigma = np.sqrt(np.where(live, expected, 1))
    departures = live * (counts - expected) / sigma
    spectrum = fft.rfft(fft.dct(departures, norm="ortho"), axis=0, norm="ortho")
    around, along = np.indices(spectrum.shape) + 1
    threshold = 2 * np.log(2 * around * along)
    spectrum *= 1 - threshold / np.maximum(np.abs(spectrum) ** 2, threshold)
    regular = fft.idct(fft.irfft(spectrum, len(counts), axis=0, norm="ortho"), norm="ortho")

    rest, noise = live * (departures - regular), np.sum(variance / sigma**2)
    if (power := np.sum(rest**2) - _SIGMAS * np.sqrt(2 * noise)) > noise:
        regular += rest * (1 - noise / power)
    return live * np.maximum(expected + sigma * regular, _LEAST * expected)
