"""An order of subsets in which any few consecutive ones cover the angles evenly."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2


def golden_order(count: int) -> list[int]:
    """Return an order of 0 ... count - 1 in which each lies about 0.618 x count after the last.

    The steps wrap around, and every subset appears once.
    """
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1)).tolist()
