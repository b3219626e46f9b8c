"""The system matrix A = factors x line integrals x PSF, for images that lie within the support.

A takes an image to its expected counts, without the background. The PSF (point spread function) is
a blur of the image: a Gaussian, and that of deep crystals. No matrix of lines is stored.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from sdprecon.geometry.grid import Grid, Triple
from sdprecon.geometry.layout import Layout
from sdprecon.model.entries import CylinderEntries, Entries
from sdprecon.model.measurement import Measurement
from sdprecon.projection.base import RatioFn, Rows
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.dense_tof import each_tof_bin
from sdprecon.projection.psf import Psf

type Weigh = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BLOCK = 2**22  # bins projected at once when all views are wanted

_GOLDEN = (5**0.5 - 1) / 2


def subset_views(views: int, subsets: int) -> list[np.ndarray]:
    """Return the view indices of each subset; subset i holds views i, i + subsets, ..."""
    return [np.arange(first, views, subsets) for first in range(subsets)]


def golden_order(count: int) -> list[int]:
    """Return an order of 0 ... count - 1 in which each lies about 0.618 x count after the last.

    The steps wrap around, and every subset appears once.
    """
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1)).tolist()


def view_blocks(layout: Layout) -> list[np.ndarray]:
    """Split all views into groups small enough that their sinograms cost little memory."""
    count = min(layout.views, math.ceil(math.prod(layout.shape) / _BLOCK))
    return np.array_split(np.arange(layout.views), count)


class FewLines:
    """Projects through the PSF onto a few `rows`. The factors are not included.

    A line costs about a hundred times as much here as in the projection of a whole view, so use it
    only for a small share of the lines.
    """

    def __init__(self, rows: Rows, psf: Psf) -> None:
        self._rows, self._psf = rows, psf

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return the integral of the image along each line, after the PSF."""
        return self._rows.forward(self._psf.forward(image))

    def back(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""
        return self._psf.back(self._rows.back(values))


class PassOptions(NamedTuple):
    """Options of `System.forward_back`.

    `back` asks for the back projection. `include_misses` keeps the paths that miss the image, which
    add to the likelihood's value but not to its gradient.
    """

    back: bool
    include_misses: bool


class System:
    """Projects images through the PSF, with or without TOF, and counts the work done.

    `forward` and `back` leave out the factors, which the caller applies. `support` only limits how
    far from the axis lines are followed, so images must already be zero outside it.
    `views_projected` counts the views projected in either direction, and `blocks` holds the groups
    of views in which to go through all the data. An "entry" is one of the values that the
    likelihood sums over: a bin with counts, an event, or in a dense scan any line.
    """

    def __init__(
        self,
        measurement: Measurement,
        grid: Grid,
        support: np.ndarray,
        psf_fwhm_mm: float | Triple = 0.0,
        threads: int = 1,
    ) -> None:
        self.layout, self.grid, self.threads = measurement.layout, grid, threads
        self._factors = measurement.factors
        self._tof_factors = measurement.tof.factors if measurement.tof else None
        self.psf_fwhm_mm = psf_fwhm_mm
        self._psf = self._psf_within(grid.radius_mm()[support.any(axis=2)].max())
        self._radius_mm = self._psf.reach_mm
        self._entries = self._entries_of(measurement)
        self._sensitivities: dict[bytes, np.ndarray] = {}
        self._plans: dict[tuple[bytes, bool, bool], list[Batch]] = {}
        self._whole_scan: tuple[System, np.float32] | None = None
        self.views_projected = 0
        self.blocks = view_blocks(self.layout)

    def _psf_within(self, radius_mm: float) -> Psf:
        return Psf(self.layout, self.grid, self.psf_fwhm_mm, self.threads, radius_mm)

    def _entries_of(self, data: Measurement) -> Entries:
        return CylinderEntries(data, self.grid, self.threads, self._radius_mm)

    def for_frame(self, data: Measurement, scale: float) -> Self:
        """Return the system of other counts, whose factors are `scale` times these.

        It shares this one's tables and sensitivities, so use only one of them at a time.
        """
        frame = copy.copy(self)
        frame._factors, frame._tof_factors = data.factors, data.tof.factors if data.tof else None
        frame._entries, frame._whole_scan = self._entries.of(data), (self, np.float32(scale))
        frame._sensitivities, frame._plans, frame.views_projected = {}, {}, 0
        return frame

    @property
    def listed_lines(self) -> np.ndarray | None:
        """The lines that are the entries without TOF, or None if all lines are."""
        return self._entries.lines

    def data_passes(self, views_projected: int) -> float:
        """Convert a count of projected views to data passes.

        One data pass is a forward and a back projection of all views.
        """
        return views_projected / (2 * self.layout.views)

    def forward(self, image: np.ndarray, views: np.ndarray, tof: bool = False) -> np.ndarray:
        """Return the line integrals of the image after the PSF, not multiplied by the factors.

        The shape is (len(views), bins, planes). With `tof` it is flat, with one value for each
        sparse TOF bin of the views.
        """
        self.views_projected += len(views)
        return self._entries.whole(tof).forward(self._psf.forward(image), views)

    def forward_entries(self, image: np.ndarray, tof: bool) -> np.ndarray:
        """Return what `forward` gives for every entry of the scan, as a flat array."""
        self.views_projected += self.layout.views
        return self._entries.projector(tof).forward(self._psf.forward(image)).ravel()

    def back(self, values: np.ndarray, views: np.ndarray, tof: bool = False) -> np.ndarray:
        """Apply the transpose of `forward`."""
        self.views_projected += len(views)
        return self._psf.back(self._entries.whole(tof).back(values, views))

    def starts(self, tof: bool) -> np.ndarray:
        """Return where each path's entries begin among those of the whole scan."""
        return self._entries.projector(tof).starts

    def forward_back(
        self,
        image: np.ndarray,
        views: np.ndarray,
        tof: bool,
        to_ratios: RatioFn,
        options: PassOptions,
    ) -> tuple[Any, list[Any]]:
        """Apply `Projector.forward_back`, with the PSF before it and its transpose after.

        Paths without counts are left out, since they add nothing to the likelihood's logarithms.
        """
        projector = self._entries.projector(tof)
        key = views.tobytes(), tof, options.include_misses
        if key not in self._plans:
            wanted = self._entries.paths_with_counts(tof)
            self._plans[key] = projector.plan(views, wanted, options.include_misses)
        self.views_projected += 2 * len(views) if options.back else len(views)
        backprojection, results = projector.forward_back(
            self._psf.forward(image), self._plans[key], to_ratios, options.back
        )
        return None if backprojection is None else self._psf.back(backprojection), results

    def row_sums(self, image: np.ndarray, ones: np.ndarray, weigh: Weigh) -> np.ndarray:
        """Return the back projection of weights x the line integrals of `ones`, without TOF.

        `weigh(integrals, views)` turns the image's integrals in a block of views into its weights.
        """
        lines, summed = self._entries.whole(tof=False), np.zeros(self.grid.shape, np.float32)
        image, ones = self._psf.forward(image), self._psf.forward(ones)
        for views in self.blocks:
            weights = weigh(lines.forward(image, views), views)
            summed += lines.back(np.multiply(weights, lines.forward(ones, views), weights), views)
        self.views_projected += 3 * self.layout.views
        return self._psf.back(summed)

    def few_lines(self, entries: np.ndarray, tof: bool) -> FewLines:
        """Return the projector, with the PSF, onto a few entries, whose indices must rise."""
        return FewLines(self._entries.projector(tof).few(entries, self.threads), self._psf)

    def sensitivities(self, parts: list[np.ndarray]) -> list[np.ndarray]:
        """Return the sensitivity A_i^T 1 of each group of views: its factors, back-projected.

        The projection without TOF is the sum over a line's TOF bins, so it serves TOF data too,
        unless those have factors of their own; then every TOF bin of every line is projected. The
        results are not masked by the support. They are kept for later calls, until
        `forget_sensitivities`, so do not change them.
        """
        if self._whole_scan:
            whole, scale = self._whole_scan
            return [part * scale for part in whole.sensitivities(parts)]
        new = [views for views in parts if views.tobytes() not in self._sensitivities]
        for views, summed in zip(new, self._backproject_factors(new) if new else (), strict=True):
            self._sensitivities[views.tobytes()] = self._psf.back(summed)
            self.views_projected += len(views)
        return [self._sensitivities[views.tobytes()] for views in parts]

    def _backproject_factors(self, parts: list[np.ndarray]) -> Iterable[np.ndarray]:
        """The sensitivities of some groups of views, before the PSF."""
        if not self._tof_factors:
            lines, factors = self._entries.whole(tof=False), np.asarray(self._factors)
            return (lines.back_from_scan(factors, views) for views in parts)
        sums: list[np.ndarray] = [np.zeros(self.grid.shape, np.float32) for _ in parts]
        for projector, factors in self._by_tof_bin():
            for views, summed in zip(parts, sums, strict=True):
                summed += projector.back_from_scan(factors, views)
        return sums

    def forget_sensitivities(self) -> None:
        """Free the memory of the sensitivities that no solver holds."""
        self._sensitivities.clear()

    def trues(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        """Return A f in these views, summed over any TOF bins, as (len(views), bins, planes)."""
        if not self._tof_factors:
            values = self.forward(image, views)
            for view, part in zip(views, values, strict=True):
                part *= self._factors[view]
            return values
        blurred, summed = self._psf.forward(image), np.zeros_like(self._factors[views])
        for projector, factors in self._by_tof_bin():
            summed += factors[views] * projector.forward(blurred, views).reshape(summed.shape)
        return summed

    def _by_tof_bin(self) -> Iterator[tuple[TofProjector, np.ndarray]]:
        assert self._tof_factors is not None
        projectors = each_tof_bin(self.layout, self.grid, self.threads, self._radius_mm)
        for k, projector in enumerate(projectors):
            yield projector, self._tof_factors.block(k)
