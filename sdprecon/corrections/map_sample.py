"""A small sample of a sinogram and its attenuation, in which the map can be moved cheaply."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement

_VIEWS, _SLABS, _MOST_LINES = 48, 16, 6_000_000  # the size of the sample
_FEWEST_BINS, _FEWEST_COUNTS = 12, 200
_STEEPEST = 0.07  # a line that climbs faster does not stay in its slab
_DIM = 0.2  # of the bright lines' level; unmodelled scatter outside a body stays below this
_THINNEST = 0.05  # the attenuation integral of 5 mm of water


@dataclass(frozen=True)
class Move:
    """A mirroring of the map about the scanner's centre along the axes `flips`, or a shift in mm.

    Both are in the scanner's frame, where axes 0, 1 and 2 are x, y and z.
    """

    flips: tuple[int, ...] = ()
    shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays of shape (views, bins, slabs), where a slab is a group of neighbouring planes.

    `net` is the `counts` less the background and less any flat level, such as unmodelled randoms.
    `broad` has weights from 0 to 1, which exclude what is dim or narrow: scatter and point sources.
    `efficiency` is the factors without attenuation. `mu_integral` is the map's line integral, and
    `matter` is 1 where a line crosses the map and 0 where it does not.
    """

    angles: np.ndarray
    radial_mm: np.ndarray
    slab_mm: float
    counts: np.ndarray
    net: np.ndarray
    broad: np.ndarray
    efficiency: np.ndarray
    mu_integral: np.ndarray
    matter: np.ndarray

    @cached_property
    def share(self) -> np.ndarray:
        """The counts that are bright and broad, as shares of all the net counts."""
        return (self.net * self.broad / self.net.sum()).astype(np.float32)

    def moved(self, values: np.ndarray, move: Move) -> np.ndarray:
        """Return a property of the map after a move. Beyond the ends, the end slabs repeat."""
        views, bins, slabs = values.shape
        x, y, z = move.shift_mm
        # A line at the angle phi + pi is the line at phi with its radial position negated.
        angles = np.arctan2(
            np.sin(self.angles) * (-1 if 1 in move.flips else 1),
            np.cos(self.angles) * (-1 if 0 in move.flips else 1),
        )
        cosines = np.cos(angles[:, None] - self.angles)
        view = np.abs(cosines).argmax(axis=1)
        radial = self.radial_mm - (x * np.cos(self.angles) + y * np.sin(self.angles))[:, None]
        radial *= np.sign(cosines[np.arange(views), view])[:, None]
        nearest = np.rint(np.interp(radial, self.radial_mm, np.arange(bins))).astype(int)
        slab = np.clip(np.arange(slabs) - round(z / self.slab_mm), 0, slabs - 1)
        lines = values.reshape(-1, slabs).take(view[:, None] * bins + nearest, axis=0)
        return lines.take(slab[::-1] if 2 in move.flips else slab, axis=2)


def take_sample(data: Measurement, survival: np.ndarray) -> Sample | None:
    """Sample evenly spaced views, or return None if there are too few bins or counts to judge.

    `survival` has the sinogram's shape, and `data.factors` includes it.
    """
    layout = data.layout
    planes, summing, slab_mm = _slabs(layout)
    count = min(layout.views, _VIEWS, max(8, _MOST_LINES // (layout.bins * len(planes))))
    views = np.arange(count) * layout.views // count
    sums = np.zeros((4, count, layout.bins, summing.shape[1]))
    arrays = data.counts, data.background, data.factors, survival
    for index, view in enumerate(views):
        counts, background, factors, passing = (array[view][:, planes] for array in arrays)
        passing, live = np.maximum(passing, np.float32(1e-20)), factors > 0
        terms = counts * live, background * live, factors / passing, -np.log(passing)
        sums[:, index] = [term @ summing for term in terms]
    counts, background, efficiency, mu_integral = sums
    mu_integral /= np.maximum(summing.sum(axis=0), 1)
    if layout.bins < _FEWEST_BINS or counts.sum() < _FEWEST_COUNTS:
        return None
    broad, floor = _broad_weights(counts, background, efficiency)
    net = counts - background - floor * efficiency
    if not net.sum() > 5 * np.sqrt(counts.sum()):
        return None
    matter = (mu_integral > _THINNEST * min(1, mu_integral.max())).astype(np.float32)
    lines = layout.angles()[views], layout.radial_mm(), slab_mm
    return Sample(*lines, counts, net, broad, efficiency, mu_integral, matter)


def _slabs(layout: Layout) -> tuple[np.ndarray, np.ndarray, float]:
    """The nearly direct planes, a (planes, slabs) matrix that sums them, and a slab's length."""
    slopes = np.abs(layout.slopes()[layout.bins // 2])[layout.segment_of_plane()]
    planes = np.flatnonzero(slopes <= max(_STEEPEST, slopes.min()))
    axial, rings = layout.axial_mm()[planes], layout.scanner.rings
    heights = np.unique(axial)
    count = min(_SLABS, len(heights), rings)
    slab_mm = (np.ptp(axial) + np.diff(heights).min(initial=layout.scanner.ring_pitch_mm)) / count
    slab = np.floor(axial / slab_mm + count / 2).astype(int)
    return planes, (slab[:, None] == np.arange(count)).astype(np.float32), float(slab_mm)


def _broad_weights(
    counts: np.ndarray, background: np.ndarray, efficiency: np.ndarray
) -> tuple[np.ndarray, float]:
    """Weights from 0 to 1 that keep what is bright and broad, and the level of what is flat."""
    from scipy import ndimage

    net, bins = counts - background, counts.shape[1]

    def rate(size: tuple[int, int, int], axis: tuple[int, ...] = ()) -> np.ndarray:
        top, bottom = (
            ndimage.uniform_filter(array.sum(axis, keepdims=True), size)
            for array in (net, efficiency)
        )
        return top / np.where(bottom > 1e-6 * bottom.max(), bottom, np.inf)

    floor = max(0.0, float(rate((1, max(1, bins // 20), 1), (0, 2)).min()))
    profile = np.maximum(rate((1, 1, 1), (2,)) - floor, 0)
    broad = ndimage.median_filter(profile, (1, max(7, bins // 12 | 1), 1))
    kept = np.minimum(1, 1.5 * broad / np.where(profile > 0, profile, np.inf))
    kept[profile == 0] = 1
    window = 1, bins // 40 | 1, 1
    smooth = rate(window) - floor
    # Otherwise the upward noise of sparse randoms would pass for activity.
    flat = background + floor * efficiency
    kept = kept * (ndimage.uniform_filter(counts - flat, window) > 2 * np.sqrt(flat / window[1]))
    level = np.sum(broad**2) / max(broad.sum(), 1e-300)
    # A bright slab has bright scatter, which also falls into the slabs around it.
    clipped = np.maximum(smooth, 0) * kept
    slab_level = np.sum(clipped**2, axis=(0, 1)) / np.maximum(clipped.sum(axis=(0, 1)), 1e-300)
    slab_level = ndimage.maximum_filter1d(slab_level, 5)
    return kept * (smooth > _DIM * np.maximum(level, slab_level)), floor
