"""Whether the counts are as noisy as Poisson counts, judged by neighbouring views."""

import math
from dataclasses import dataclass

import numpy as np

_POISSON = 0.1, 2.0  # dispersions that pass; an image that follows the noise lowers it
_PLAIN = 5.0  # sigmas
_LEAST = 1e-12
_REACH = 8  # bins on either side, whose usual level a peak rises above


@dataclass
class Noise:
    """Measures the variance of the counts from the differences between neighbouring views.

    An image's errors change little from one view to the next, so what does change is noise. Of the
    n counts in a bin of two views, the first view's are binomial, with the share p that the model
    gives it. That holds however wrong their expected sum is.

    The fields are running sums of n, of n^2, and of (first view's counts - n p)^2 / (p (1 - p)).
    """

    counts: float = 0.0
    counts_squared: float = 0.0
    scatter: float = 0.0

    def add(self, counts: np.ndarray, expected: np.ndarray) -> None:
        """Add the views along the first axis. Views 2k and 2k + 1 must be neighbours."""
        y1, y2 = counts[:-1:2], counts[1::2]
        e1, e2 = expected[:-1:2], expected[1::2]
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
        """Return the number of standard errors by which the dispersion lies above `usual`."""
        error = math.sqrt(2 * self.counts_squared) / self.counts if self.counts else math.inf
        return 3 * ((self.dispersion / usual) ** (1 / 3) - 1) / error

    def roughness(self, usual: float = 0.0) -> float:
        """Return the noise of one bin relative to its counts, beyond a dispersion of `usual`."""
        return math.sqrt(
            2 * max(self.scatter - usual * self.counts, 0) / (self.counts_squared or 1)
        )

    def scale(self) -> float:
        """Return 1, or the dispersion of counts that are plainly not Poisson."""
        low, high = _POISSON
        plain = not low < self.dispersion < high and abs(self.sigmas()) > _PLAIN
        return max(self.dispersion, _LEAST) if plain else 1.0


def is_smooth(expected: np.ndarray) -> np.ndarray:
    """Mark the (views, bins) paths that are clear of the traces of points and lines.

    In those the counts of one bin depend on details that no voxel holds.
    """
    bins = np.arange(expected.shape[1])
    nearby = np.clip(bins[:, None] + np.arange(-_REACH, _REACH + 1, 2), 0, bins[-1])
    peaks = expected > 2 * np.sort(expected[:, nearby], axis=2)[..., _REACH // 2 + 1]
    return ~peaks[:, np.clip(bins[:, None] + np.arange(-3, 4), 0, bins[-1])].any(axis=2)
