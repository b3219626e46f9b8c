"""The sums in radial strips, which are narrow across the object and wide in the air beside it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdprecon.evaluation.fit.modelled import Modelled, sample, slabs_of
from sdprecon.evaluation.fit.sums import Sums
from sdprecon.model.measurement import Measurement

_ACROSS, _IN_AIR = 64, 16  # the most strips across the object, and on either side of it
_POINT_MM = 60.0  # the trace of a point or a line is far narrower than this
_PEAK_ERROR = 0.06
_TABLES_PEAK_ERROR = 0.1  # the nearby cylinder's lines are up to half a bin from the pairs'
_THICK_SLABS = 4
_LEAST_BINS = 6  # in the object's radius


@dataclass(frozen=True, eq=False)
class Strips:
    """Arrays are float32 (rows, strips, slabs), unless they say otherwise."""

    angles: np.ndarray
    """(rows,)."""
    edges_mm: np.ndarray
    """(strips + 1,)."""
    bin_mm: float
    slab_mm: float
    object_mm: float
    """The distance from the axis within which nearly all of the trues lie."""
    dispersion: float
    """The variance of the counts over their mean."""
    peak_error: float
    """The relative error of the model in the trace of a point, for which voxels are too coarse."""
    counts: np.ndarray
    background: np.ndarray
    factors: np.ndarray
    trues: np.ndarray
    survival: np.ndarray | None
    scatter: np.ndarray | None
    """The part of the background that is known to be scatter."""

    @cached_property
    def radial_mm(self) -> np.ndarray:
        return (self.edges_mm[1:] + self.edges_mm[:-1]) / 2

    @cached_property
    def net(self) -> np.ndarray:
        return self.counts - self.background

    @cached_property
    def total(self) -> float:
        """The number of trues. It is positive, even if the background exceeds the counts."""
        counts, net, trues = (
            float(a.sum(dtype=float)) for a in (self.counts, self.net, self.trues)
        )
        return max(net, trues, 1e-3 * counts, 1e-30)

    @cached_property
    def efficiency(self) -> np.ndarray:
        """The factors, without the attenuation if that is known."""
        return self.factors if self.survival is None else self.factors / self.survival

    @cached_property
    def shape(self) -> np.ndarray:
        """Weights that are high where the trues are, even where the image lacks them."""
        net = np.maximum(self.smoothed(self.net, self.object_mm / 10), 0)
        return net + self.trues + np.float32(1e-6 * self.total / net.size)

    @cached_property
    def peaks(self) -> np.ndarray:
        """The (rows, strips) trues in the traces of points and lines, which are certain."""
        efficiency, counts, net = (a.sum(axis=2) for a in (self.efficiency, self.counts, self.net))
        rates = net / (efficiency + 1e-2 * efficiency.mean())
        offsets_mm = max(_POINT_MM, 8 * self.bin_mm) * np.linspace(-0.5, 0.5, 9)
        nearest = np.searchsorted(self.edges_mm[1:-1], self.radial_mm[:, None] + offsets_mm)
        usual = np.maximum(np.median(rates[:, nearest], axis=2), 0) * efficiency
        noise = np.sqrt(self.dispersion * (usual + counts - net + self.dispersion))
        return np.where(net > 2.5 * usual + 4 * noise, net - usual, 0)

    @cached_property
    def peak_share(self) -> float:
        return min(float(self.peaks.sum()) / self.total, 1.0)

    @property
    def is_mostly_peaks(self) -> bool:
        """Whether the source is points or lines, which show no outline."""
        return self.peak_share > 0.5

    @cached_property
    def thick_slabs(self) -> np.ndarray:
        """The (slabs, thick slabs) matrix that joins slabs into a few with similar trues."""
        shares = self.shape.sum(axis=(0, 1)) / self.shape.sum()
        group = ((np.cumsum(shares) - shares / 2) * _THICK_SLABS).astype(int)
        return (group[:, None] == np.unique(group)).astype(np.float32)

    @cached_property
    def to_common_factors(self) -> np.ndarray:
        """The coarse model has one set of factors, to which each slab's must be brought."""
        factors = self.factors
        shape = self.shape.sum(axis=2, keepdims=True)
        shares = (factors * shape).sum(axis=(0, 1))
        wanted = factors.sum(axis=2, keepdims=True) * (shares / (shares.sum() + 1e-30))
        return np.minimum(wanted / (factors + 1e-30), 4)

    def smoothed(self, values: np.ndarray, sigma_mm: float) -> np.ndarray:
        """Spread what each strip holds over the others, by a Gaussian."""
        apart = (self.radial_mm[:, None] - self.radial_mm) / sigma_mm
        weights = np.exp(-0.5 * np.minimum(apart**2, 60)) * np.diff(self.edges_mm)[:, None]
        return (weights / weights.sum(axis=0)).astype(np.float32) @ values

    def place(self, radial_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the strip at or below each radial position, and the share of the next one."""
        strips = len(self.radial_mm)
        at = np.interp(radial_mm, self.radial_mm, np.arange(strips))
        lower = np.minimum(at.astype(int), max(strips - 2, 0))
        return lower, (at - lower).astype(np.float32)

    def at(self, values: np.ndarray, radial_mm: np.ndarray) -> np.ndarray:
        """Interpolate (rows, strips, n) values at the (rows, m) radial positions."""
        rows, strips, _ = values.shape
        lower, share = self.place(radial_mm)
        lines, first = values.reshape(rows * strips, -1), strips * np.arange(rows)[:, None]
        below = lines.take(first + lower, axis=0)
        above = lines.take(first + np.minimum(lower + 1, strips - 1), axis=0)
        above -= below
        above *= share[..., None]
        return np.add(above, below, out=above)


def in_strips(sums: Sums, data: Measurement, modelled: Modelled) -> Strips:
    layout, rows = sums.layout, sums.rows
    radial_mm, spacing = layout.radial_mm(), layout.spacing_mm()
    object_mm = max(_object_radius(sums), _LEAST_BINS * spacing.max())
    narrow = 2 * object_mm / _ACROSS
    wide = max(2 * narrow, (layout.field_radius_mm() - object_mm) / _IN_AIR)
    # The strips stay narrow a little way into the air, where a misplaced map shows.
    widths = np.where(np.abs(radial_mm) < 1.15 * object_mm, narrow, wide)
    steps = 1 / np.maximum(np.rint(widths / spacing), 1)
    starts = np.unique(np.floor(np.cumsum(steps) - steps + 1e-6), return_index=True)[1]
    edges_mm = np.append((radial_mm - spacing / 2)[starts], radial_mm[-1] + spacing[-1] / 2)
    bins = np.diff(starts, append=layout.bins)[:, None]

    def added(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=1).astype(np.float32)

    survival = scatter = None
    if modelled.survival is not None:
        survival = np.clip(added(modelled.survival) / bins, 1e-10, 1).astype(np.float32)
    if modelled.scatter is not None:
        whole = added(sample(data.background, layout))
        scatter = added(rows.background) * added(modelled.scatter) / np.maximum(whole, 1e-30)
    return Strips(
        sums.angles,
        edges_mm,
        float(spacing.max()),
        slabs_of(layout)[1],
        object_mm,
        sums.bin_noise.scale(),
        _TABLES_PEAK_ERROR if layout.crystals else _PEAK_ERROR,
        added(rows.counts),
        added(rows.background),
        added(rows.factors / max(rows.factors.max(), 1e-300)),
        added(rows.trues),
        survival,
        scatter,
    )


def _object_radius(sums: Sums) -> float:
    """Scatter, randoms and their noise are dim and wide, so a twentieth of the peak is cut off."""
    layout, rows = sums.layout, sums.rows
    window = np.hanning(2 * math.ceil(layout.bins / 40) + 1)
    counts, background = (
        np.convolve(values.sum(axis=(0, 2)), window)[len(window) // 2 :][: layout.bins]
        for values in (rows.counts, rows.background)
    )
    net = counts - background
    net -= max(net.min(), 0)
    bright = np.maximum(net - 0.05 * net.max() - 2 * np.sqrt(background), 0)
    distance = np.abs(layout.radial_mm())
    if not bright.any():
        return float(distance.max())
    order = np.argsort(distance)
    within = np.cumsum(bright[order]) / bright.sum()
    return 1.1 * float(distance[order][np.searchsorted(within, 0.995)])
