"""The TOF response: a Gaussian along the line, cut at three sigma and integrated over each bin."""

import numpy as np

from sdprecon.geometry.scanner import TimeOfFlight

SIGMAS = 3.0


def share_below(distance_mm: np.ndarray, tof: TimeOfFlight) -> np.ndarray:
    """The probability that the measured t minus the true one is below `distance_mm`."""
    from scipy.special import erf

    scaled = np.clip(distance_mm / tof.sigma_mm, -SIGMAS, SIGMAS)
    return 0.5 + 0.5 * erf(scaled / np.sqrt(2)) / erf(SIGMAS / np.sqrt(2))


def bin_weight(distance_mm: np.ndarray, tof: TimeOfFlight) -> np.ndarray:
    """The probability that an event falls in a bin centred `distance_mm` away. Bins sum to 1."""
    half = tof.bin_mm / 2
    return share_below(distance_mm + half, tof) - share_below(distance_mm - half, tof)


def bin_centres_mm(tof: TimeOfFlight) -> np.ndarray:
    return (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_mm


def coverage_table(tof: TimeOfFlight | None, farthest_mm: float) -> np.ndarray:
    """The share of events that fall in any bin, at each mm of |t|; empty if that is all of them."""
    if tof is None or farthest_mm + SIGMAS * tof.sigma_mm <= tof.bins * tof.bin_mm / 2:
        return np.zeros(0, np.float32)
    depth, edge = np.arange(farthest_mm + 3), tof.bins * tof.bin_mm / 2
    return (share_below(edge - depth, tof) - share_below(-edge - depth, tof)).astype(np.float32)
