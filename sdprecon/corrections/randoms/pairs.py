"""Randoms for a table of crystals, from how often each crystal takes part in a delayed event.

A pair's randoms are the product of its crystals' singles, s_i s_j. So the delayeds of crystal i are
expected to be s_i x the sum of s_j over the crystals that it is in coincidence with.
"""

import numpy as np

from sdprecon.model.listmode.binning import Coincidences
from sdprecon.model.listmode.detection import Detection

_PARTNERS, _MOST_PAIRS = 500, 5e7  # pairs that are sampled: for each crystal, and in all
_ITERATIONS, _NEIGHBOURS = 10, 25


def singles_from_delayeds(detection: Detection, delayeds: Coincidences) -> np.ndarray:
    """Return float32 singles whose products add up to the delayeds that are in coincidence."""
    from scipy.sparse import coo_array

    count = len(detection.crystals)
    kept = delayeds.chosen(detection.of(detection.lines(*delayeds[:2])) > 0)
    fans = np.bincount(kept.first, kept.weights, count)
    fans += np.bincount(kept.second, kept.weights, count)
    stride = detection.stride_for(min(_PARTNERS * count, _MOST_PAIRS))
    sample = np.hstack([np.array(pairs.lines[1:3]) for pairs in detection.pairs(stride=stride)])
    half = coo_array((np.full(sample.shape[1], stride, np.float32), sample), (count, count))

    def partners(singles: np.ndarray) -> np.ndarray:
        return half @ singles + half.T @ singles

    live = partners(np.ones(count, np.float32)) > 0
    if not (live.any() and fans.any()):
        return np.zeros(count, np.float32)
    fans, singles = _denoised(fans, live, detection), live.astype(np.float32)
    for _ in range(_ITERATIONS):
        singles = (fans / np.maximum(partners(singles), 1e-30) * live).astype(np.float32)
        # Left alone, the overall scale would swing between too large and too small.
        singles *= np.sqrt(2 * kept.total / max(np.sum(singles * partners(singles)), 1e-30))
    return singles


def _denoised(fans: np.ndarray, live: np.ndarray, detection: Detection) -> np.ndarray:
    """Keep as much of each crystal's departure from its neighbours as noise does not explain."""
    from scipy.spatial import KDTree

    centres, own = detection.crystals.centres[live], fans[live]
    near = KDTree(centres).query(centres, range(1, min(_NEIGHBOURS, len(own)) + 1))[1]
    usual, smooth = own[near].mean(axis=1), np.zeros(len(fans))
    share = max(0, 1 - usual.mean() / max(np.mean((own - usual) ** 2), 1e-30))
    smooth[live] = usual + share * (own - usual)
    return smooth
