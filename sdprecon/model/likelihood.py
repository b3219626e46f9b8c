"""The Poisson negative log-likelihood F(f) = <Af, 1> - <ln(Af + background), counts>."""

import copy

import numpy as np

from sdprecon.errors import InputError
from sdprecon.model import likelihood_kernels as kernels
from sdprecon.model.measurement import Measurement
from sdprecon.model.reachable import drop_unreachable
from sdprecon.model.system import System
from sdprecon.projection.threads import run_ranges

_FLOOR = 1e-6  # of the mean line integral
_UNSEEN = 1e-5  # of the largest sensitivity; below it lies only the projector's rounding


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """A float64 inner product that does not depend on BLAS and its threads."""
    return float(np.einsum("i,i", first.ravel(), second.ravel(), dtype=np.float64))


class Likelihood:
    """`support` narrows to the voxels that the scanner sees; images are zero outside it.

    `subsets` is the partition whose sensitivities are computed first, and add up to the whole.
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
        trues = max(counts - measurement.background.sum(dtype=np.float64), 0.01 * counts)
        self.uniform_level = float(trues / self.sensitivity.sum(dtype=np.float64))
        self._floor = float(_FLOOR * trues / measurement.factors.sum(dtype=np.float64))

    def without_tof(self) -> "Likelihood":
        """The likelihood of the counts summed over their TOF bins."""
        other = copy.copy(self)
        other.uses_tof = False
        return other

    def value(self, image: np.ndarray) -> float:
        logs = sum(self._log_term(image, views) for views in self.system.blocks)
        return dot(self.sensitivity, image) - logs

    def ratio_backprojection(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """A_i^T (counts / mean). The subset's gradient is its sensitivity minus this."""
        return self.system.back(self._weigh(image, views, ratio=True), views, self.uses_tof)

    def mean(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        return self._weigh(image, views, ratio=False)

    def _weigh(self, image: np.ndarray, views: np.ndarray, ratio: bool) -> np.ndarray:
        data, values = self.measurement, self.system.forward(image, views, self.uses_tof)

        def lines(start: int, stop: int) -> None:
            y, m, b = (a.reshape(len(a), -1) for a in (data.counts, data.factors, data.background))
            rows = values.reshape(len(views), -1)
            kernels.weigh_lines(rows, views, y, m, b, self._floor, ratio, start, stop)

        def bins(start: int, stop: int) -> None:
            assert data.tof is not None
            sizes = np.diff(data.tof.bins.starts[:: data.layout.bins])[views]
            kernels.weigh_bins(
                values, views, np.cumsum(sizes) - sizes, data.tof.bins.starts, data.tof.bins.plane,
                data.tof.counts, data.factors, data.tof.background, self._floor, ratio, start, stop,
            )  # fmt: skip

        work = bins if self.uses_tof else lines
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
