"""Tells the body's level of activity from that of its hot spots."""

import itertools
import math

import numpy as np

_QUANTILE, _HEADROOM = 0.8, 2.0
_MOST_SAMPLES = 2**17


def body_ceiling(image: np.ndarray) -> float:
    """Return a level that the bulk of the body stays below, and only hot spots exceed.

    It is twice the 80th percentile of the voxels, each weighted by its activity up to the image's
    mean. So air counts for little, and a hot spot for its volume alone, however hot it is. A large
    image is sampled, and the level is infinite if the sample holds no activity.
    """
    # A stride that shares no factor with the axes' lengths visits every row and slice.
    strides = itertools.count(image.size // _MOST_SAMPLES + 1)
    stride = next(n for n in strides if math.gcd(n, image.size) == 1)
    values = np.sort(image.ravel()[::stride]).astype(np.float64)
    weights = np.cumsum(np.minimum(values, values.mean()))
    if not weights[-1] > 0:
        return math.inf
    return _HEADROOM * float(np.interp(_QUANTILE * weights[-1], weights, values))
