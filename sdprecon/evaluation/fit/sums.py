"""Counts and expected counts, added up until their Poisson noise is small."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdprecon.evaluation.fit.coarse import CoarseModel
from sdprecon.geometry.layout import Layout
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.measurement import DEAD, Measurement
from sdprecon.projection.tof_response import bin_centres_mm

_ALL_VIEWS_UP_TO = 2**22  # lines; of more, a sample of the views keeps the test quick
_SAMPLED_PAIRS = 32
_LINES_AT_ONCE, _LINES_FOR_NOISE = 2**22, 2**20
_TOF_ENTRIES = 1_500_000  # sparse TOF bins that are projected for the TOF profile


class Pair(NamedTuple):
    """The counts and their expected values in the same cells."""

    counts: np.ndarray
    expected: np.ndarray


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


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums over the live lines of `views`.

    `paths` is summed over planes, as (len(views), bins), and `planes` over all else. `cells` adds
    the paths up into the cells of `coarse`. `refitted` is what the cells would expect of the best
    coarse image, which the prior has not smoothed and the solver has not left unfinished, and
    `coarse_image` is that image. `trues` is the total that the image contributes.

    `bin_noise` is the noise in single bins, and `path_noise` that in their sums over planes.

    With TOF, `tof_moments` has each cell's sum of t in mm over its counts, and its sum of t^2.
    `tof` is the profile of the trues over the TOF bins.
    """

    views: np.ndarray
    paths: Pair
    planes: Pair
    cells: Pair
    background: np.ndarray
    coarse: CoarseModel
    coarse_image: np.ndarray
    refitted: np.ndarray
    trues: float
    bin_noise: Noise
    path_noise: Noise
    tof_moments: tuple[np.ndarray, np.ndarray] | None
    tof: Pair | None


def add_up(likelihood: Likelihood, data: Measurement, image: np.ndarray) -> Sums:
    """Project the image into all views, or if there are many, into pairs of neighbouring ones."""
    layout, reachable = data.layout, likelihood.measurement
    views = np.arange(layout.views)
    if data.counts.size > _ALL_VIEWS_UP_TO and layout.views > 2 * _SAMPLED_PAIRS:
        firsts = ((np.arange(_SAMPLED_PAIRS) + 0.5) * layout.views / _SAMPLED_PAIRS - 0.5).astype(
            int
        )
        views = (firsts[:, None] + [0, 1]).ravel()
    # Counts, trues, background and factors, by path and by plane.
    paths, planes = np.zeros((4, len(views), layout.bins)), np.zeros((4, layout.planes))
    least = DEAD * reachable.factors[views[0]].max()
    bin_noise, path_noise = Noise(), Noise()
    step, few = (
        2 * (lines // data.counts[0].size // 2 or 1) for lines in (_LINES_AT_ONCE, _LINES_FOR_NOISE)
    )
    for first in range(0, len(views), step):
        block = views[first : first + step]
        counts = data.counts[block]
        factors, background = reachable.factors[block], reachable.background[block]
        if factors.min() <= least:
            counts, background = counts * (factors > least), background * (factors > least)
        trues = likelihood.system.trues(image, block)
        for kind, values in enumerate((counts, trues, background, factors)):
            paths[kind, first : first + step] = np.einsum("vbp->vb", values)
            planes[kind] += np.einsum("vbp->vp", values).sum(axis=0, dtype=float)
        if not first:
            bin_noise.add(counts[:few], trues[:few] + background[:few])
    counts, trues, background, factors = np.maximum(paths, 0)
    by_path = Pair(counts, trues + background)
    path_noise.add(*by_path)

    coarse = CoarseModel(
        layout, likelihood.system.grid, likelihood.support.any(axis=2), views, factors
    )
    cells = Pair(*map(coarse.cells, by_path))
    by_slice = likelihood.sensitivity.sum(axis=(0, 1))
    flat = np.einsum("xyz,z->xy", image, by_slice / by_slice.max())
    coarse_image, refitted = coarse.refit(
        flat, cells.counts, coarse.cells(trues), coarse.cells(background)
    )
    has_tof = layout.tof is not None and layout.tof.bins > 1
    slant = _mean_stretches(layout, trues.sum(axis=0), np.maximum(planes[1], 0))
    return Sums(
        views, by_path, Pair(planes[0], np.maximum(planes[1], 0) + planes[2]), cells,
        coarse.cells(background), coarse, coarse_image, refitted, float(trues.sum()),
        bin_noise, path_noise,
        _tof_moments(data, views, coarse) if has_tof else None,
        _tof_profile(likelihood, image, views, coarse, coarse_image, slant) if has_tof else None,
    )  # fmt: skip


def _mean_stretches(
    layout: Layout, by_bin: np.ndarray, by_plane: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The segments' stretches of t on the TOF axis, and their shares of the trues."""
    if not (layout.has_oblique_tof and by_bin.any() and by_plane.any()):
        return np.ones(1), np.ones(1)
    shares = np.bincount(layout.segment_of_plane(), by_plane) / by_plane.sum()
    return np.average(layout.tof_stretch(), axis=0, weights=by_bin), shares


def _tof_moments(
    data: Measurement, views: np.ndarray, coarse: CoarseModel
) -> tuple[np.ndarray, np.ndarray]:
    tof, layout = data.tof, data.layout
    assert tof is not None and layout.tof is not None
    centres = bin_centres_mm(layout.tof).astype(np.float32)
    moments = np.zeros((2, len(views), layout.bins))
    stretch = layout.tof_stretch()[:, layout.segment_of_plane()]
    for n, view in enumerate(views):
        part = tof.bins.of_view(view, layout)
        starts = tof.bins.starts[view * layout.bins :][: layout.bins + 1]
        t_mm, held = centres.take(tof.bins.tof_bin[part]), np.diff(starts) > 0
        if layout.has_oblique_tof:
            t_mm /= stretch[np.arange(layout.bins).repeat(np.diff(starts)), tof.bins.plane[part]]
        weighted = t_mm * tof.counts[part]
        for power, values in enumerate((weighted, weighted * t_mm)):
            moments[power, n, held] = np.add.reduceat(values, (starts[:-1] - starts[0])[held])
    return coarse.cells(moments[0]), coarse.cells(moments[1])


def _tof_profile(
    likelihood: Likelihood,
    image: np.ndarray,
    views: np.ndarray,
    coarse: CoarseModel,
    flat: np.ndarray,
    slant: tuple[np.ndarray, np.ndarray],
) -> Pair | None:
    """The measured and the expected trues in each TOF bin.

    The background is known only in TOF bins that hold counts, so it cannot be summed and
    subtracted. Instead each count is weighted by its probability of being a true. If the model is
    right, those weights add up to the expected trues.
    """
    tof, layout = likelihood.measurement.tof, likelihood.measurement.layout
    assert tof is not None and layout.tof is not None
    if tof.factors:
        return None
    step = min(math.ceil(len(tof.bins) * len(views) / layout.views / _TOF_ENTRIES) or 1, 8)
    places = np.arange(0, len(views), step)
    parts = [tof.bins.of_view(view, layout) for view in views[places]]
    counts, background, tof_bin = (
        np.concatenate([array[part] for part in parts])
        for array in (tof.counts, tof.background, tof.bins.tof_bin)
    )
    weights = counts * (1 - background / likelihood.mean(image, views[places]))
    found = np.bincount(tof_bin, weights, layout.tof.bins)
    shape = coarse.tof_profile(flat, places, *slant)
    return Pair(found, shape * (found.sum() / max(shape.sum(), 1e-300)))
