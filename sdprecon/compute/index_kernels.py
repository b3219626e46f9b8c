"""Arithmetic on the indices of large arrays, for other kernels."""

from typing import Any

import numpy as np

from sdprecon.compute.jit import helper


@helper
def quotient(number: Any, divisor: int) -> Any:
    """Give number // divisor. This is exact from 0 to 2^50, and much quicker than a division."""
    return np.int64((number + 0.5) * (1.0 / divisor))
