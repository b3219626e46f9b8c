"""How noisy the counts really are, judged between neighbouring views.

An image's faults change little from one view to the next, so what does change is noise. Of the n
counts in a bin of two views, the first view's are binomial, with the share p that the model gives
it. That holds however wrong their expected sum is.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass
class Noise:
    """Running sums of n, of n^2, and of (first view's counts - n p)^2 / (p (1 - p))."""

    counts: float = 0.0
    counts_squared: float = 0.0
    scatter: float = 0.0

    def add(self, counts: np.ndarray, expected: np.ndarray) -> None:
        """Take in views that lie along the first axis, and that are neighbours two by two."""
        (y1, y2), (e1, e2) = ((a[: len(a) - 1 : 2], a[1::2]) for a in (counts, expected))
        # At an object's edge the share depends on the image, and would pass for noise.
        used = (y1 + y2 > 0) & (e1 < 4 * e2) & (e2 < 4 * e1)
        y1, y2, e1, e2 = (array[used].astype(float) for array in (y1, y2, e1, e2))
        total, share = y1 + y2, e1 / (e1 + e2)
        self.counts += float(total.sum())
        self.counts_squared += float(np.square(total).sum())
        self.scatter += float(((y1 - share * total) ** 2 / (share * (1 - share))).sum())

    @property
    def dispersion(self) -> float:
        """The variance over that of Poisson counts. Counts that were multiplied by k give k."""
        return self.scatter / self.counts if self.counts else 1.0

    def sigmas(self, usual: float = 1.0) -> float:
        """Give the number of standard errors by which the dispersion lies above `usual`."""
        error = math.sqrt(2 * self.counts_squared) / self.counts if self.counts else math.inf
        return 3 * ((self.dispersion / usual) ** (1 / 3) - 1) / error

    def roughness(self, usual: float = 0.0) -> float:
        """Give the noise of one bin relative to its counts, beyond a dispersion of `usual`."""
        return math.sqrt(
            2 * max(self.scatter - usual * self.counts, 0) / (self.counts_squared or 1)
        )
