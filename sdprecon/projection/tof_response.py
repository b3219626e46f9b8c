"""The time-of-flight (TOF) response, which says in which TOF bin an event is likely to fall.

It is a Gaussian in the position t along the line, cut at three sigma, rescaled to an area of 1, and
integrated over each bin.
"""

import numpy as np

from sdprecon.geometry.scanner import TimeOfFlight

SIGMAS = 3.0


def share_below(distance_mm: np.ndarray, tof: TimeOfFlight) -> np.ndarray:
    """Return the probability that the measured t minus the true one is below `distance_mm`."""
    from scipy.special import erf

    scaled = np.clip(distance_mm / tof.sigma_mm, -SIGMAS, SIGMAS)
    return 0.5 + 0.5 * erf(scaled / np.sqrt(2)) / erf(SIGMAS / np.sqrt(2))


def bin_weight(distance_mm: np.ndarray, tof: TimeOfFlight) -> np.ndarray:
    """Return the probability that an event falls in a TOF bin centred `distance_mm` from it.

    The weights of all bins sum to 1, provided that the bins reach three sigma beyond the event.
    """
    half = tof.bin_mm / 2
    return share_below(distance_mm + half, tof) - share_below(distance_mm - half, tof)


def bin_centres_mm(tof: TimeOfFlight) -> np.ndarray:
    """Return the position t of each TOF bin's centre; they rise, and are symmetric about 0."""
    return (np.arange(tof.bins) - (tof.bins - 1) / 2) * tof.bin_mm


def coverage_table(tof: TimeOfFlight | None, farthest_mm: float) -> np.ndarray:
    """Return the share of events that fall in any TOF bin, at |t| = 0, 1, 2, ... mm.

    The table reaches a little beyond `farthest_mm`. It is empty without TOF, or if the bins catch
    every event out to that distance.
    """
    if tof is None or farthest_mm + SIGMAS * tof.sigma_mm <= tof.bins * tof.bin_mm / 2:
        return np.zeros(0, np.float32)
    t_mm, edge = np.arange(farthest_mm + 3), tof.bins * tof.bin_mm / 2
    return (share_below(edge - t_mm, tof) - share_below(-edge - t_mm, tof)).astype(np.float32)
