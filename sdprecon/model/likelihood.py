"""The Poisson negative log-likelihood of an image f, without its constant terms.

    F(f) = sum(A f) - sum(counts x ln(A f + background))

A is the system matrix of `model.system`, and the sums run over all bins. A lower F is a better fit.
"""

import copy

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.errors import InputError
from sdprecon.model import likelihood_kernels as kernels
from sdprecon.model.measurement import Measurement
from sdprecon.model.reachable import drop_unreachable
from sdprecon.model.system import System

_FLOOR = 1e-6  # of the mean line integral
_LEVELS = 1e-25, 1e25  # of an image that float32 can work with
_UNSEEN = 1e-5  # of the largest sensitivity; below it lies only the projector's rounding


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two arrays, flattened, and summed in float64.

    It avoids BLAS, whose result can depend on its number of threads.
    """
    return float(np.einsum("i,i", first.ravel(), second.ravel(), dtype=np.float64))


class Likelihood:
    """The negative log-likelihood F of one measurement, and the parts of its gradient.

    The boolean (x, y, z) `support` is narrowed to the voxels that the scanner sees, and images must
    be zero outside the narrowed `self.support`. `sensitivity` is A^T 1 there, and zero elsewhere.
    It is the sum of the sensitivities of `subsets` subsets, which `system` keeps, so pass the
    number that the solver will use to avoid computing them twice.

    `uniform_level` is the value of the flat image that explains the counts above the background.
    Counts that no image could explain are left out of `self.measurement`, and their number is
    `ignored_counts`.
    """

    def __init__(
        self, measurement: Measurement, system: System, support: np.ndarray, subsets: int
    ) -> None:
        self.system, self.uses_tof = system, measurement.tof is not None
        summed = np.zeros(system.grid.shape)
        for part in system.subset_sensitivities(subsets):
            summed += part
        self.support = support & (summed > _UNSEEN * summed[support].max())
        self.sensitivity = (summed * self.support).astype(np.float32)
        if not self.support.any():
            raise InputError(
                "the scanner sees no voxel of the image: check its grid and the factors"
            )
        self.measurement, self.ignored_counts = drop_unreachable(measurement, system, self.support)

        counts = self.measurement.counts.sum(dtype=np.float64)
        if counts <= 0:
            raise InputError("the data hold no counts that the image could explain")
        # Noise can put the background above the counts; the level must stay positive.
        trues = max(counts - self.measurement.background.sum(dtype=np.float64), 0.01 * counts)
        self.uniform_level = float(trues / self.sensitivity.sum(dtype=np.float64))
        if not _LEVELS[0] < self.uniform_level < _LEVELS[1]:
            raise InputError(
                f"counts that sum to {counts:.3g}, with these factors, need an image of about "
                f"{self.uniform_level:.3g}, which is out of range; check their dtype and scale"
            )
        self._floor = np.float32(_FLOOR * trues / measurement.factors.sum(dtype=np.float64))

    def without_tof(self) -> "Likelihood":
        """Return the likelihood of the same counts, summed over their TOF bins."""
        other = copy.copy(self)
        other.uses_tof = False
        return other

    def value(self, image: np.ndarray) -> float:
        """Return F(image), which costs one forward projection of all views."""
        logs = sum(self._log_term(image, views) for views in self.system.blocks)
        return dot(self.sensitivity, image) - logs

    def ratio_backprojection(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the image A_i^T (counts / mean), where A_i is the part of A for these views.

        The gradient of F for these views is their sensitivity, A_i^T 1, minus this.
        """
        return self.system.back(self._weigh(image, views, ratio=True), views, self.uses_tof)

    def mean(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the expected counts, A f + background, in these views.

        The shape is (len(views), bins, planes); with TOF it is flat, with one value for each listed
        bin. A tiny floor keeps every value positive.
        """
        return self._weigh(image, views, ratio=False)

    def _weigh(self, image: np.ndarray, views: np.ndarray, ratio: bool) -> np.ndarray:
        data, values = self.measurement, self.system.forward(image, views, self.uses_tof)
        tof = data.tof if self.uses_tof else None
        counts, background = (tof or data).counts.ravel(), (tof or data).background.ravel()
        factors = tof.factors.listed if tof and tof.factors else data.factors.ravel()
        by_entry = bool(tof and tof.factors)
        terms = kernels.Terms(counts, factors, background, self._floor, ratio, by_entry)

        def work(start: int, stop: int) -> None:
            if tof is None:
                rows = values.reshape(len(views), -1)[start:stop]
                kernels.weigh_lines(rows, views[start:stop], terms)
                return
            first = sum(self._counts_of(view).size for view in views[:start])
            entries, shape = tof.bins.entries, data.layout.shape
            kernels.weigh_bins(values[first:], views[start:stop], terms, entries, shape)

        run_ranges(self.system.threads, len(views), work, values.size // len(views))
        return values

    def _log_term(self, image: np.ndarray, views: np.ndarray) -> float:
        counts = [self._counts_of(view) for view in views]
        edges = np.cumsum([0, *(part.size for part in counts)])
        mean = self.mean(image, views).ravel()

        def work(start: int, stop: int) -> list[float]:
            return [
                dot(np.log(mean[edges[n] : edges[n + 1]], dtype=np.float64), counts[n])
                for n in range(start, stop)
            ]

        parts = run_ranges(self.system.threads, len(views), work, mean.size // len(views))
        return sum(term for part in parts for term in part)

    def _counts_of(self, view: int) -> np.ndarray:
        data = self.measurement
        if data.tof is None or not self.uses_tof:
            return data.counts[view]
        return data.tof.counts[data.tof.bins.of_view(view, data.layout)]
