"""How badly the coarse model fits, as it is or with some remedy tried."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdprecon.evaluation.fit.misfit.air import Air
from sdprecon.evaluation.fit.misfit.coarse import CoarseModel
from sdprecon.evaluation.fit.misfit.matter import Matter
from sdprecon.evaluation.fit.misfit.strips import Strips
from sdprecon.evaluation.fit.misfit.tof import Depths, Timing

# More counts than these would only show the coarse model's own errors. Without an image to start
# from, those are larger.
_MOST_COUNTS, _MOST_WITHOUT_IMAGE = 1e6, 1e5
_PEAK_MISFIT = 150  # the most that the error in the traces of points may add
_FREE_ERRORS = 40  # a misfit of unknown cause is taken to have so many independent parts


@dataclass(eq=False)
class Evidence:
    """All that a trial is judged by. `matter` is the map as it was given."""

    strips: Strips
    matter: Matter | None
    air: Air
    terms_are_measured: bool
    """Whether the attenuation came as a sinogram, and so shares any offset of the counts."""
    depths: Depths | None = None

    @cached_property
    def equivalent_counts(self) -> float:
        """The number of trues that would be as noisy without any background."""
        strips = self.strips
        counts = strips.counts[:, np.abs(strips.radial_mm) < strips.object_mm].sum(dtype=float)
        return strips.total**2 / max(float(counts), strips.total) / self.strips.dispersion

    @cached_property
    def weights(self) -> np.ndarray:
        """What the thick slabs' squared residuals are multiplied by, to be in units of noise."""
        counts = (
            np.einsum("rsz,rsz->z", self.strips.counts, self.strips.to_common_factors**2) + 1e-30
        ) @ self.strips.thick_slabs
        most = _MOST_COUNTS if self.strips.trues.any() else _MOST_WITHOUT_IMAGE
        most = min(
            most, _PEAK_MISFIT / max(self.strips.peak_error * self.strips.peak_share, 1e-9) ** 2
        )
        return (
            counts.sum() / counts / self.strips.dispersion * min(most / self.equivalent_counts, 1)
        )


@dataclass(frozen=True, eq=False)
class Trial:
    """The scan's terms with some changes. Arrays are on the strips."""

    evidence: Evidence
    model: CoarseModel
    matter: Matter | None
    background: np.ndarray
    log_gain: np.ndarray | float = 0.0
    """The change of the factors, beside that which `matter` makes."""
    offset_mm: float = 0.0
    """How far the counts lie beyond their lines' radial positions."""
    timing: Timing = field(default_factory=Timing)

    @cached_property
    def gain(self) -> np.ndarray:
        """What the factors are multiplied by."""
        given, logs = self.evidence.matter, self.log_gain + np.zeros_like(self.background)
        if given is not None and self.matter is not None:
            logs += given.mu - self.matter.mu
        return np.exp(np.clip(logs, -8, 8), dtype=np.float32)

    @cached_property
    def _correction(self) -> np.ndarray:
        """The reciprocal of the gain. It keeps each slab's level, or shrinking would do best."""
        strips, correction = self.evidence.strips, 1 / self.gain
        after = np.einsum("rsz,rsz->z", strips.shape, correction)
        return correction * (strips.shape.sum(axis=(0, 1)) / after)

    @cached_property
    def net(self) -> np.ndarray:
        strips = self.evidence.strips
        net = strips.counts - self.background
        if not self.offset_mm:
            return net
        fixed = strips.factors if self.evidence.terms_are_measured else strips.efficiency
        widths = np.diff(strips.edges_mm).astype(np.float32)[:, None]
        radial_mm = np.broadcast_to(strips.radial_mm + self.offset_mm, net.shape[:2])
        # The trues are moved in place of the counts, whose noise that would smooth.
        trues, factors = (strips.at(values / widths, radial_mm) for values in (strips.trues, fixed))
        return net + trues * fixed / (factors + 1e-4 * factors.mean()) - strips.trues

    def _in_cells(self, net: np.ndarray) -> np.ndarray:
        strips = self.evidence.strips
        residuals = (net * self._correction - strips.trues) * strips.to_common_factors
        return self.model.cells(residuals @ strips.thick_slabs)

    @cached_property
    def cells(self) -> np.ndarray:
        """The (cells, thick slabs) residuals before the refit."""
        return self._in_cells(self.net)

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of `cells`."""
        strips = self.evidence.strips
        variance = strips.counts * (self._correction * strips.to_common_factors) ** 2
        return strips.dispersion * self.model.variance(variance @ strips.thick_slabs)

    @cached_property
    def summed_variance(self) -> np.ndarray:
        """That of the sum over the slabs, with the model's own error in the traces of points."""
        strips = self.evidence.strips
        peaks = strips.peak_error * np.minimum(strips.peaks, 2 * strips.trues.sum(axis=2))
        return self.variance.sum(axis=1) + self.model.variance(peaks[..., None] ** 2)[:, 0]

    @cached_property
    def for_depths(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' residuals and the strips' gain. The TOF bins keep the given background."""
        strips = self.evidence.strips
        gain = strips.shape.sum(axis=2) / (strips.shape * self._correction).sum(axis=2)
        return self._in_cells(self.net + self.background - strips.background).sum(axis=1), gain

    @cached_property
    def in_air(self) -> tuple[np.ndarray, np.ndarray]:
        """The air's residuals, and their variances."""
        evidence = self.evidence
        net = evidence.strips.counts - self.background if evidence.terms_are_measured else self.net
        return evidence.air.residuals(net, self.matter)

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        evidence, model = self.evidence, self.model
        left = model.remainder(self.cells) * np.sqrt(evidence.weights)
        noise = model.noise_left(self.variance) * evidence.weights
        parts = [(left.ravel(), noise.ravel()), self.in_air]
        if evidence.depths:
            parts.append(evidence.depths.residuals(*self.for_depths, self.timing))
        return parts

    @cached_property
    def residuals(self) -> np.ndarray:
        """All that no image explains, in units of what is tolerated."""
        return np.concatenate([residuals for residuals, _ in self._parts])

    @cached_property
    def _noise(self) -> np.ndarray:
        return np.concatenate([noise for _, noise in self._parts])

    @cached_property
    def misfit(self) -> float:
        """A chi-square, less its mean for noise alone."""
        return float(self.residuals @ self.residuals - self._noise.sum())

    @property
    def misfit_inside(self) -> float:
        """The part of the misfit that is not in the air."""
        residuals, noise = self.in_air
        return self.misfit - float(residuals @ residuals - noise.sum())

    def sigmas_below(self, other: Trial) -> float:
        """Give the standard errors by which this fits better than the other."""
        drop = other.misfit - self.misfit
        if drop <= 0:
            return 0.0
        # A remedy also weighs the noise anew, and that alone may lower the misfit.
        sigmas = drop / math.sqrt(drop + 4 * float(np.square(self._noise - other._noise).sum()))
        # That does not touch what TOF says.
        return max(sigmas, math.sqrt(np.clip(other._tof_squares - self._tof_squares, 0, drop)))

    @property
    def _tof_squares(self) -> float:
        return sum(float(residuals @ residuals) for residuals, _ in self._parts[2:])

    def noise_share(self, other: Trial) -> float:
        """Give the share of the tolerance that is Poisson noise, where the two trials differ."""
        weights = (self.residuals - other.residuals) ** 2 + 1e-30
        return min(float(np.average(self._noise, weights=weights)), 1.0)

    def certainty(self, other: Trial) -> float:
        """Give `sigmas_below`, lowered by what is still unexplained, as in an F-test."""
        return self.sigmas_below(other) / math.sqrt(1 + self.beyond_noise / _FREE_ERRORS)

    @property
    def beyond_noise(self) -> float:
        """The part of the misfit that is certain."""
        return max(self.misfit - 2 * math.sqrt(2 * float(self._noise @ self._noise)), 0)


class Remedy(NamedTuple):
    """A kind of change, the best value that was found for it, and the trial with that value."""

    kind: str
    value: Any
    trial: Trial
    numbers: int = 1
    """How many were fitted. Each removes some noise, whatever the fault."""


def fitted(
    trial_at: Callable[[np.ndarray], Trial], steps: Sequence[float], rounds: int = 2
) -> tuple[Trial, np.ndarray]:
    """Find the numbers that give the least misfit, from zeros, by the Gauss-Newton method.

    `steps` are small changes of each. A change of ten steps costs as much as one standard error.
    """
    sizes, values = np.array(steps), np.zeros(len(steps))
    best = trial_at(values)
    for _ in range(rounds):
        tried = (trial_at((values + unit) * sizes) for unit in np.eye(len(steps)))
        slopes = np.array([each.residuals - best.residuals for each in tried])
        curvature = slopes @ slopes.T + 0.01 * np.eye(len(steps))
        change = -np.linalg.solve(curvature, slopes @ best.residuals + 0.01 * values)
        if change @ curvature @ change < 4:
            break
        for length in (1, 0.3):
            if (trial := trial_at((values + length * change) * sizes)).misfit < best.misfit:
                best, values = trial, values + length * change
                break
        else:
            break
    return best, values * sizes
