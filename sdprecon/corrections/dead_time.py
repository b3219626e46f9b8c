"""The share of the time in which a detector block can count, given its rate of singles."""

from typing import NamedTuple

import numpy as np


class DeadTime(NamedTuple):
    """Each ring's two dead times, in s. A paralysing loss is followed by a non-paralysing one."""

    paralysing_s: np.ndarray
    non_paralysing_s: np.ndarray

    def live_fractions(self, rates: np.ndarray) -> np.ndarray:
        """Return the (rings, detectors) live fractions, from the singles/s in each one's block."""
        passed = 1 / (1 + rates * self.non_paralysing_s[:, None])
        return passed * np.exp(-rates * passed * self.paralysing_s[:, None])
