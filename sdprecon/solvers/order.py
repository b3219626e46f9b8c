"""An order of subsets in which any few consecutive ones cover the angles evenly."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2


def golden_order(count: int) -> list[int]:
    """Each subset lies about 0.618 of the cycle after the last."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1)).tolist()
