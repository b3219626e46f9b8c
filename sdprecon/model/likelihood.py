"""The Poisson negative log-likelihood of an image f, without its constant terms.

    F(f) = sum(A f) - sum(counts x ln(A f + background))

A is the system matrix of `model.system`, and the sums run over all bins. A lower F is a better fit.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.errors import InputError, NoCounts
from sdprecon.model import likelihood_kernels as kernels
from sdprecon.model.lazy import SparseSinogram, total, values_at
from sdprecon.model.measurement import DEAD, Measurement
from sdprecon.model.reachable import drop_unreachable
from sdprecon.model.system import PassOptions, System
from sdprecon.projection.base import RatioFn
from sdprecon.projection.batches import Batch, packed, paths_of

_FLOOR = 1e-6  # of the mean line integral
_LEVELS = 1e-25, 1e25  # of an image that float32 can work with
_UNSEEN = 1e-5  # of the largest sensitivity; below it lies only the projector's rounding
_NO_PLANES = np.zeros(0, np.uint16)
_NOTHING = np.zeros(0, np.float32)


class PassResult(NamedTuple):
    """The result of a forward and back projection of some views.

    `ratios` is A^T (counts / mean), and `logs` has each path's sum of counts x ln(mean).
    `candidates` lists, in order, the entries whose excess ratio is above its threshold.
    `with_counts` is the number of entries that hold counts.
    """

    ratios: np.ndarray
    logs: np.ndarray
    candidates: np.ndarray
    with_counts: int


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two arrays, flattened, and summed in float64.

    It avoids BLAS, whose result can depend on its number of threads.
    """
    return float(np.einsum("i,i", first.ravel(), second.ravel(), dtype=np.float64))


def _converter(terms: kernels.EntryTerms, conversion: kernels.Conversion) -> RatioFn:
    def convert(values: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray, int]:
        wanted = terms.by_line or len(conversion.thresholds)
        spare = np.empty(2 * np.diff(batch.places).max(initial=0) if wanted else 0, np.float32)
        found = np.empty(len(values) + 1 if len(conversion.thresholds) else 0, np.int64)
        out = kernels.PassBuffers(np.empty(len(batch.paths)), found, spare)
        count, with_counts = kernels.convert_integrals(values, batch, terms, conversion, out)
        return out.logs, found[:count].copy(), with_counts

    return convert


class Likelihood:
    """The negative log-likelihood F of one measurement, and the parts of its gradient.

    The boolean (x, y, z) `support` is narrowed to the voxels that the scanner sees, and images must
    be zero outside the narrowed `self.support`. `sensitivity` is A^T 1 there, and zero elsewhere.
    `system` keeps the sensitivities of the disjoint groups of views in `subsets`, so pass those
    that will be wanted, to avoid computing them twice.

    `uniform_level` is the value of the flat image that explains the counts above the background,
    and `background_level` that of one which would give as many counts as the background.
    Counts that no image could explain are left out of `self.measurement`. Their number is
    `ignored_counts`, of which `missed_counts` miss the support, and `counts` are left.
    """

    def __init__(
        self,
        measurement: Measurement,
        system: System,
        support: np.ndarray,
        subsets: Sequence[np.ndarray] = (),
    ) -> None:
        self.system, self.uses_tof = system, measurement.tof is not None
        summed = np.zeros(system.grid.shape, np.float32)
        others = np.setdiff1d(self._all_views, np.concatenate([[], *subsets]))
        for part in system.sensitivities([*subsets, others] if len(others) else [*subsets]):
            summed += part
        self.support = support & (summed > _UNSEEN * summed[support].max())
        self.sensitivity = summed * self.support
        if not self.support.any():
            raise InputError(
                "the scanner sees no voxel of the image: check its grid and the factors"
            )
        self._summed_factors = total(measurement.factors)
        self._dead_up_to = DEAD * float(measurement.factors.max())
        self._take(measurement)

    def for_frame(self, data: Measurement, scale: float) -> Self:
        """Return the likelihood of other counts, whose factors are `scale` times these.

        It shares the support, the sensitivities and all tables, so use only one of the two at a
        time. If the frame's sinograms are lazy and its counts are few, its cost follows the counts.
        """
        frame = copy.copy(self)
        frame.system, frame.uses_tof = self.system.for_frame(data, scale), data.tof is not None
        frame.sensitivity = self.sensitivity * np.float32(scale)
        frame._summed_factors *= scale
        frame._dead_up_to *= scale
        frame._take(data)
        return frame

    def _take(self, measurement: Measurement) -> None:
        self._terms: dict[bool, kernels.EntryTerms] = {}
        self.measurement, self.missed_counts, in_dead = self._without_unreachable(measurement)
        self.ignored_counts = self.missed_counts + in_dead
        counts, background = self._totals()
        self.counts = counts
        if counts <= 0:
            raise NoCounts("the data hold no counts that the image could explain")
        # Noise can put the background above the counts; the level must stay positive.
        seen = self.sensitivity.sum(dtype=np.float64)
        trues = max(counts - background, 0.01 * counts)
        self.uniform_level = float(trues / seen)
        self.background_level = float(background / seen)
        if not _LEVELS[0] < self.uniform_level < _LEVELS[1]:
            raise InputError(
                f"counts that sum to {counts:.3g}, with these factors, need an image of about "
                f"{self.uniform_level:.3g}, which is out of range; check their dtype and scale"
            )
        self._floor = np.float32(_FLOOR * trues / self._summed_factors)

    def _without_unreachable(self, data: Measurement) -> tuple[Measurement, float, float]:
        return drop_unreachable(data, self.system, self.support, self._dead_up_to)

    def _totals(self) -> tuple[float, float]:
        """The counts, and the expected background."""
        return total(self.measurement.counts), total(self.measurement.background)

    @property
    def binned(self) -> Likelihood:
        """The likelihood of the measurement's sinograms. It differs only in list mode."""
        return self

    def without_tof(self) -> Likelihood:
        """Return the likelihood of the same counts, summed over their TOF bins."""
        other = copy.copy(self)
        other.uses_tof = False
        return other

    def with_counts(self, counts: np.ndarray) -> Likelihood:
        """Return the likelihood with these in place of `terms.counts`. Its zeros must stay zero."""
        other, data = copy.copy(self), self.measurement
        other._terms = {self.uses_tof: self.terms._replace(counts=counts)}
        if data.tof and self.uses_tof:
            other.measurement = replace(data, tof=replace(data.tof, counts=counts))
        elif (lines := self.system.listed_lines) is not None:
            other.measurement = replace(
                data, counts=SparseSinogram(data.layout.shape, lines, counts)
            )
        else:
            other.measurement = replace(data, counts=counts.reshape(data.counts.shape))
        return other

    def value(self, image: np.ndarray) -> float:
        """Return F(image), which costs one forward projection of all views."""
        conversion = kernels.Conversion(kernels.MEAN, True, _NOTHING, _NOTHING)
        found = self._forward_back(
            image, self._all_views, conversion, PassOptions(back=False, include_misses=True)
        )
        return dot(self.sensitivity, image) - math.fsum(found.logs)

    def ratio_backprojection(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the image A_i^T (counts / mean), where A_i is the part of A for these views.

        The gradient of F for these views is their sensitivity, A_i^T 1, minus this.
        """
        conversion = kernels.Conversion(kernels.RATIO, False, _NOTHING, _NOTHING)
        return self._forward_back(
            image, views, conversion, PassOptions(back=True, include_misses=False)
        ).ratios

    def value_and_ratios(
        self,
        image: np.ndarray,
        views: np.ndarray,
        snapshot_integrals: np.ndarray,
        thresholds: np.ndarray,
    ) -> PassResult:
        """Compute the log terms of F and the back-projected ratios of these views in one pass.

        The line integrals are stored in `snapshot_integrals`, which is float32 with an element for
        every entry. `thresholds` is as in `likelihood_kernels.Conversion`.
        """
        conversion = kernels.Conversion(
            kernels.RATIO, True, snapshot_integrals, thresholds.astype(np.float32)
        )
        return self._forward_back(
            image, views, conversion, PassOptions(back=True, include_misses=True)
        )

    def ratio_change(
        self, move: np.ndarray, views: np.ndarray, snapshot_integrals: np.ndarray
    ) -> np.ndarray:
        """Return the change in `ratio_backprojection` when a snapshot's image changes by `move`.

        `snapshot_integrals` comes from `value_and_ratios`. An entry that is infinite there is left
        out.
        """
        conversion = kernels.Conversion(kernels.CHANGE, False, snapshot_integrals, _NOTHING)
        return self._forward_back(
            move, views, conversion, PassOptions(back=True, include_misses=False)
        ).ratios

    def mean(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return the expected counts, A f + background, in these views.

        The shape is (len(views), bins, planes); with TOF it is flat, with one value for each sparse
        TOF bin. A tiny floor keeps every value positive.
        """
        values = self.system.forward(image, views, self.uses_tof)
        if self.uses_tof:
            conversion = kernels.Conversion(kernels.MEAN, False, _NOTHING, _NOTHING)
            paths = paths_of(views, self.system.layout.bins)
            _converter(self.terms, conversion)(
                values, packed(paths, np.diff(self.terms.starts)[paths])
            )
            return values
        self._to_means(values, views)
        return values

    def _to_means(self, integrals: np.ndarray, views: np.ndarray) -> list[np.ndarray]:
        """Turn the integrals of all lines of some views into means, and return their factors."""
        data, whole_view = self.measurement, packed(np.array([0]), np.array([integrals[0].size]))
        conversion = kernels.Conversion(kernels.MEAN, False, _NOTHING, _NOTHING)

        def work(start: int, stop: int) -> list[np.ndarray]:
            found = [data.factors[view] for view in views[start:stop]]
            for n, factors in enumerate(found, start):
                flat, background = factors.ravel(), data.background[views[n]].ravel()
                terms = kernels.EntryTerms(
                    flat, flat, background, whole_view.places, _NO_PLANES, False, self._floor
                )  # a mean does not depend on the counts
                _converter(terms, conversion)(integrals[n].ravel(), whole_view)
            return found

        parts = run_ranges(self.system.threads, len(views), work, integrals[0].size)
        return [factors for part in parts for factors in part]

    def hessian_rows(self, image: np.ndarray) -> np.ndarray:
        """Return the row sums of the expected Hessian without TOF, A^T ((A 1) / mean), as an image.

        They are zero outside the support. A hundredth of the usual mean is added to each.
        """

        def weigh(means: np.ndarray, views: np.ndarray) -> np.ndarray:
            factors = self._to_means(means, views)
            least = np.float32(0.01 * total(means) / means.size)

            def work(start: int, stop: int) -> None:
                for mean, factor in zip(means[start:stop], factors[start:stop], strict=True):
                    mean += least
                    np.multiply(np.divide(factor, mean, out=mean), factor, out=mean)

            run_ranges(self.system.threads, len(views), work, means[0].size)
            return means

        rows = self.system.row_sums(image, self.support.astype(np.float32), weigh)
        return np.maximum(rows, 0) * self.support

    @property
    def _all_views(self) -> np.ndarray:
        return np.arange(self.system.layout.views)

    def _forward_back(
        self,
        image: np.ndarray,
        views: np.ndarray,
        conversion: kernels.Conversion,
        options: PassOptions,
    ) -> PassResult:
        ratios, parts = self.system.forward_back(
            image, views, self.uses_tof, _converter(self.terms, conversion), options
        )
        logs, candidates, with_counts = zip(*parts, strict=True)
        return PassResult(
            ratios, np.concatenate(logs), np.sort(np.concatenate(candidates)), sum(with_counts)
        )

    @property
    def terms(self) -> kernels.EntryTerms:
        """The flat arrays of the counts and their terms. An "entry" is an index of the counts."""
        if self.uses_tof not in self._terms:
            self._terms[self.uses_tof] = self._tof_terms() if self.uses_tof else self._line_terms()
        return self._terms[self.uses_tof]

    def _line_terms(self) -> kernels.EntryTerms:
        data, lines = self.measurement, self.system.listed_lines
        counts, factors, background = (
            np.asarray(each).ravel() if lines is None else values_at(each, lines)
            for each in (data.counts, data.factors, data.background)
        )
        planes = _NO_PLANES if lines is None else (lines % data.layout.planes).astype(np.uint16)
        starts = self.system.starts(tof=False)
        return kernels.EntryTerms(counts, factors, background, starts, planes, False, self._floor)

    def _tof_terms(self) -> kernels.EntryTerms:
        data, tof = self.measurement, self.measurement.tof
        assert tof is not None
        by_line = tof.factors is None and isinstance(data.factors, np.ndarray)
        if tof.factors or by_line:
            factors = tof.factors.sparse if tof.factors else data.factors.ravel()
        else:
            factors = values_at(data.factors, tof.bins.lines(data.layout))
        starts, planes, _ = tof.bins.entries
        return kernels.EntryTerms(
            tof.counts, factors, tof.background, starts, planes, by_line, self._floor
        )

    def planes_of(self, entries: np.ndarray) -> np.ndarray:
        """Return the plane of each of some entries."""
        planes = self.terms.planes
        return planes[entries] if len(planes) else entries % self.system.layout.planes

    def at(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the counts, the factors and the background of some entries."""
        terms, lines = self.terms, entries
        if terms.by_line:
            lines = self._paths_of(entries) * self.system.layout.planes + terms.planes[entries]
        return terms.counts[entries], terms.factors[lines], terms.background[entries]

    def views_of(self, entries: np.ndarray) -> np.ndarray:
        """Return the view of each of some entries."""
        return self._paths_of(entries) // self.system.layout.bins

    def _paths_of(self, entries: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.terms.starts, entries, "right") - 1
