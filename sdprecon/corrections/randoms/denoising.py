"""Keeps those departures of counts from an expectation that their noise cannot explain."""

import numpy as np

_LEAST = 1e-3  # of the expectation, so that no count is said to be impossible
_SIGMAS = 2.0  # by which the departures' variance must exceed that of the noise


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
