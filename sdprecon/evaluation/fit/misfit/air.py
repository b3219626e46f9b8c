"""The counts on lines that miss the body. They are all scatter and randoms, whatever the image.

They are pooled by their direction, height and distance from the body. Without a map the body is not
known, and all that can be said is that no line holds fewer counts than its background.
"""

import math

import numpy as np

from sdprecon.evaluation.fit.misfit.coarse import Figure
from sdprecon.evaluation.fit.misfit.matter import Matter
from sdprecon.evaluation.fit.misfit.strips import Strips

_DIRECTIONS, _HEIGHTS = 6, 5
_ZONES = 12  # across the field, without a map
_BLUR_MM = 4.0
_DISTANCES = np.array([1.5, 3, 6, 15])  # in units of the blur; they part the pools
_SPILL = np.array([0.1, 0.025, 0.008, 0.004, 0.002], np.float32)  # of the level at the body's rim
_SCATTER_ERROR, _RANDOMS_ERROR = 0.08, 0.02
_DIM = 0.06  # of the bright lines' level
_LIT = 0.2  # of that level; scatter beside a body stays below it
_HIDING = 500  # the misfit of a map whose whole shadow is moved over dim lines
_BODY = 0.2  # the attenuation integral of 2 cm of water, which a body has in every direction
_FEWEST_TRUES = 2000


class Air:
    def __init__(self, strips: Strips, matter: Matter | None) -> None:
        self._strips, (rows, _, slabs) = strips, strips.counts.shape
        # A pool's weight must not follow its own counts, or few would seem to be too few.
        self._variance = np.float32(strips.dispersion) * strips.background
        points = _near_peaks(strips)
        has_body = matter is not None and matter.mu.max(axis=(1, 2)).min() > _BODY
        is_broad = strips.net[~points].sum() > 0.6 * strips.total > 15 * _FEWEST_TRUES
        enough = strips.total / strips.dispersion > _FEWEST_TRUES
        self.has_outline = bool(matter is not None and enough and (has_body or is_broad))
        self._usable = ~points[..., None] & (strips.factors > 0)

        shape = strips.shape.sum(axis=2)
        middle_mm = shape @ strips.radial_mm / shape.sum(axis=1)
        side = strips.radial_mm > middle_mm[:, None]
        direction = 2 * (np.arange(rows) * _DIRECTIONS // rows)[:, None] + side
        height = np.arange(slabs) * _HEIGHTS // slabs
        self._pools = (direction[..., None] * _HEIGHTS + height) * len(_SPILL)
        self._count = 2 * _DIRECTIONS * _HEIGHTS * len(_SPILL)
        scatter = strips.background if strips.scatter is None else strips.scatter
        self._error = _SCATTER_ERROR * scatter + _RANDOMS_ERROR * strips.background
        self._blur_mm = max(_BLUR_MM, float(np.diff(strips.edges_mm).min()), strips.bin_mm)
        self.map_is_small = False
        """Whether the map's shadow is smaller than the activity's, which no move can mend."""
        if matter is not None and self.has_outline:
            widths = np.diff(strips.edges_mm).astype(np.float32)[:, None]
            smooth = strips.smoothed(strips.net, self._blur_mm)
            is_lit = smooth > _LIT * _bright_level(strips) * strips.efficiency
            shadow = float(np.sum((matter.distance_mm < 1) * widths)) + 1e-30
            self.map_is_small = bool(
                np.sum((is_lit & (smooth**2 > 3 * self._variance)) * widths) > 1.1 * shadow
            )
            self._cold = ~is_lit * widths / np.float32(shadow)
            self._cold_matter = self._cold_share(matter)
            self._rim = _rim_level(strips, matter) * strips.efficiency
            if strips.scatter is None and not strips.trues.any():
                # Before the terms are complete, whatever is dim may be scatter.
                self._error += _DIM * _bright_level(strips) * strips.efficiency
            # This bounds what one pool can say, and allows for scatter that nothing models.
            self._error += 0.12 * np.maximum(strips.smoothed(strips.net, 1.5 * self._blur_mm), 0)

    def residuals(self, net: np.ndarray, matter: Matter | None) -> tuple[np.ndarray, np.ndarray]:
        """Give each pool's net counts over their tolerance, and the noise's variance in that."""
        if matter is None or not self.has_outline:
            return self._deficits(net)
        blurs = matter.distance_mm / np.float32(self._blur_mm)
        at = np.flatnonzero((blurs > 0.25) & self._usable)
        blurs = blurs.take(at)
        zone, weights = np.searchsorted(_DISTANCES, blurs), np.minimum(2 * blurs - 0.5, 1)
        pools = self._pools.take(at) + zone
        tolerance = self._error.take(at) + _SPILL[zone] * self._rim.take(at)
        terms = net.take(at), weights * self._variance.take(at), tolerance
        residuals, noise = self._judged(
            *(np.bincount(pools, weights * a, self._count) for a in terms)
        )
        # A map that is moved over dim lines only hides the errors of their scatter.
        hidden = _HIDING * max(self._cold_share(matter) - self._cold_matter - 0.02, 0)
        return np.append(residuals, math.sqrt(hidden)), np.append(noise, 0)

    def _cold_share(self, matter: Matter) -> float:
        return float(self._cold.sum(where=matter.distance_mm < 1))

    def _deficits(self, net: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where there is activity the counts are far higher, so only a plain deficit counts."""
        strips = self._strips
        zone = np.arange(len(strips.radial_mm)) * _ZONES // len(strips.radial_mm)
        terms = net, self._variance, _RANDOMS_ERROR * strips.background
        residuals, _ = self._judged(*(np.bincount(zone, a.sum(axis=(0, 2))) for a in terms))
        return np.minimum(residuals + 1, 0), np.zeros(len(residuals))

    def _judged(
        self, net: np.ndarray, variance: np.ndarray, tolerance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        allowed = variance + tolerance**2 + (1e-5 * self._strips.total) ** 2
        allowed += self._strips.dispersion * (0.5 + np.maximum(net - 3 * np.sqrt(allowed), 0))
        return net / np.sqrt(allowed), variance / allowed

    def excess(self, matter: Matter) -> Figure:
        """Give the net counts well clear of the body, as a share of the trues."""
        clear = (matter.distance_mm > 3 * self._blur_mm) & self._usable
        net = float(self._strips.net.sum(where=clear, dtype=float))
        # A background that was estimated from delayeds has as much noise as the counts.
        both = (self._strips.counts + self._strips.background).sum(where=clear, dtype=float)
        noise = math.sqrt(self._strips.dispersion * both) + 1e-300
        return Figure(max(net, 0) / self._strips.total, net / noise)


def _rim_level(strips: Strips, matter: Matter) -> np.float32:
    """The trues for an efficiency of 1 on lines that graze the body, from where they spill."""
    grazing = (matter.mu > 0.1) & (matter.mu < 0.7)
    rim = strips.net.sum(where=grazing) / (strips.efficiency.sum(where=grazing) + 1e-30)
    return np.float32(max(rim, 0.25 * _bright_level(strips)))


def _bright_level(strips: Strips) -> float:
    shape = strips.shape / (2 if strips.trues.any() else 1)
    rates = shape / (strips.efficiency + 1e-2 * strips.efficiency.mean())
    return float(np.average(rates, weights=shape.astype(float)))


def _near_peaks(strips: Strips) -> np.ndarray:
    """The (rows, strips) mask of the traces of points and lines, which may hang in air."""
    reach_mm = 2.5 * max(_BLUR_MM, strips.bin_mm) + np.diff(strips.edges_mm)
    return (strips.peaks > 0) @ (np.abs(strips.radial_mm[:, None] - strips.radial_mm) <= reach_mm)
