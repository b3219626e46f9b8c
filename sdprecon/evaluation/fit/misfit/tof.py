"""Where along their lines the trues lie, by their time of flight and by the image.

The refit knows nothing of TOF, so this is a second witness. It tells a wrong map even where the
sums over the TOF bins are those of some image (Defrise et al., Phys. Med. Biol. 57:885, 2012).

The background is known only in TOF bins that hold counts, so it cannot be summed and subtracted.
Instead each count is weighted by its probability of being a true. If the model is right, those
weights add up to the expected trues.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sdprecon.evaluation.fit.misfit.coarse import CoarseModel, Figure, figure
from sdprecon.evaluation.fit.misfit.strips import Strips
from sdprecon.evaluation.fit.sums import Pair, Sums
from sdprecon.model.likelihood import Likelihood
from sdprecon.projection.tof_response import bin_centres_mm, bin_weight

_ENTRIES = 600_000  # sparse TOF bins that are projected
_VIEWS = 8, 16  # the fewest and the most
_NODES, _PROFILE_BINS, _BLOCKS = 96, 14, 48
_DEPTH_ERROR_MM, _PROFILE_ERROR = 0.6, 0.05
_PRIORS_BIAS = 30  # a sensible prior widens the profile by the square root of this over the trues
_HARMONICS = (0, 1), (1, 2), (2, 1), (2, 3), (3, 4)  # a degree in s, and an order in phi


class Timing(NamedTuple):
    """What the TOF bins' width and the resolution are multiplied by. A negative width reverses."""

    width: float = 1.0
    resolution: float = 1.0


class Depths:
    """The trues of a few views by TOF bin, and their mean position t along the lines.

    Methods take the cells' residuals, which the refit turns into a change of the image, and the
    (rows, strips) `gain` by which a trial multiplies the factors.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        image: np.ndarray,
        sums: Sums,
        strips: Strips,
        model: CoarseModel,
        noise: np.ndarray,
    ) -> None:
        """`noise` is the variance of the cells' residuals."""
        layout, data = sums.layout, likelihood.measurement.tof
        assert layout.tof is not None and data is not None
        self._tof, self._strips, self._model = layout.tof, strips, model
        self._response = cache(self._response_for)
        self._profile_error = _PROFILE_ERROR + 1.5 * strips.peak_error * strips.peak_share
        self.has_profile = data.factors is None
        count = min(
            int(np.clip(_ENTRIES * layout.views // (len(data.bins) + 1), *_VIEWS)),
            len(sums.projected),
        )
        self._rows = (np.arange(count) * len(sums.projected) // count).astype(int)
        views = np.array([sums.projected[row][len(sums.projected[row]) // 2] for row in self._rows])
        self._strip_of_bin = np.searchsorted(strips.edges_mm[1:-1], layout.radial_mm())
        self._found, squares = self._by_tof_bin(likelihood, image, views)
        # A count that the image lacks is taken for a true only in part.
        self._purity = (squares.sum(axis=(0, 1)) + 1e-30) / (self._found.sum(axis=(0, 1)) + 1e-30)
        shares = np.bincount(layout.segment_of_plane(), sums.planes.trues + 1e-30)
        self._stretch = layout.tof_stretch()[layout.bins // 2], shares / shares.sum()
        self._t_mm = bin_centres_mm(self._tof) / np.dot(*self._stretch)

        places = np.searchsorted(np.concatenate(sums.projected), views)
        self._trues = self._in_strips(sums.paths.trues[places])
        self._prepare_moments(likelihood, image, views, squares, noise)
        self._prepare_profile(likelihood, image, squares, noise)

    def _in_strips(self, paths: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._strip_of_bin, path) for path in paths])

    def _by_tof_bin(
        self, likelihood: Likelihood, image: np.ndarray, views: np.ndarray
    ) -> np.ndarray:
        """The (views, strips, TOF bins) sums of the trues' weights, and their variances."""
        data, layout = likelihood.measurement.tof, likelihood.measurement.layout
        assert data is not None
        parts = [data.bins.of_view(view, layout) for view in views]
        cuts = np.cumsum([part.stop - part.start for part in parts[:-1]], dtype=int)
        shape = len(self._strips.radial_mm), self._tof.bins
        sums = np.zeros((2, len(views), math.prod(shape)))
        means = np.split(likelihood.mean(image, views), cuts)
        for n, (view, part, mean) in enumerate(zip(views, parts, means, strict=True)):
            sizes = np.diff(data.bins.starts[view * layout.bins :][: layout.bins + 1])
            cells = np.repeat(self._strip_of_bin * shape[1], sizes) + data.bins.tof_bin[part]
            share = np.maximum(1 - data.background[part] / mean, 0)
            for power in (0, 1):
                weights = data.counts[part] * share ** (power + 1)
                sums[power, n] = np.bincount(cells, weights, sums.shape[2])
        return sums.reshape(2, len(views), *shape)

    def _on_lines(self, x_mm: np.ndarray, y_mm: np.ndarray) -> tuple[np.ndarray, ...]:
        """Some points' strips, factors and t in each view, as (views, points)."""
        angles, strips = self._strips.angles[self._rows, None], self._strips
        radial_mm = x_mm * np.cos(angles) + y_mm * np.sin(angles)
        strip = np.searchsorted(strips.edges_mm[1:-1], radial_mm)
        factors = np.take_along_axis(self._model.factors[self._rows], strip, axis=1)
        return strip, factors, x_mm * np.sin(angles) - y_mm * np.cos(angles)

    def _prepare_moments(
        self,
        likelihood: Likelihood,
        image: np.ndarray,
        views: np.ndarray,
        squares: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        """The moments are the low harmonics of the mean t, in mm."""
        strips, grid = self._strips, likelihood.system.grid
        x, y = (grid.axis_mm(axis).astype(np.float32) for axis in (0, 1))
        along_x, along_y = (
            self._in_strips(np.einsum("vbp->vb", likelihood.system.trues(image * weight, views)))
            for weight in (x[:, None, None], y[:, None])
        )
        angles = likelihood.system.layout.angles()[views, None]
        t_sums = along_x * np.sin(angles) - along_y * np.cos(angles)
        mean_t = t_sums / (self._trues + 1e-3 * self._trues.mean() + 1e-300)
        within = np.abs(strips.radial_mm) < 1.1 * strips.object_mm
        scaled = np.clip(strips.radial_mm / strips.object_mm, -1, 1)
        self._basis = np.array([
            np.polynomial.Legendre.basis(degree)(scaled) * within * wave(order * angles) * 2
            for degree, order in _HARMONICS
            for wave in (np.sin, np.cos)
        ])  # fmt: skip
        self._mean_t = mean_t
        strip, factors, t_mm = self._on_lines(self._model.x_mm, self._model.y_mm)
        apart_mm = t_mm - np.take_along_axis(mean_t, strip, axis=1)
        basis = np.take_along_axis(self._basis, strip[None], axis=2)
        trues = strips.total * len(self._rows) / len(strips.angles)
        self._moves = self._model.change_of((basis * factors * apart_mm).sum(axis=1) / trues)
        total = max(self._found.sum(), 1e-300)
        self._moves *= squares.sum() / total
        spread = (squares * (self._t_mm - mean_t[..., None]) ** 2).sum(axis=2)
        self._moment_noise = np.einsum("kvs,vs->k", self._basis**2, spread) / total**2
        self._moment_noise += self._moves**2 @ noise

    def _prepare_profile(
        self, likelihood: Likelihood, image: np.ndarray, squares: np.ndarray, noise: np.ndarray
    ) -> None:
        """The image, and each pixel of its change, are spread over nodes along t."""
        model, grid = self._model, likelihood.system.grid
        by_slice = likelihood.sensitivity.sum(axis=(0, 1))
        flat = np.einsum("xyz,z->xy", image, by_slice / by_slice.max()).astype(float)
        starts = [np.arange(0, size, size // _BLOCKS + 1) for size in flat.shape]
        mass, x, y = (
            np.add.reduceat(np.add.reduceat(values, starts[0]), starts[1], axis=1).ravel()
            for values in (flat, flat * grid.axis_mm(0)[:, None], flat * grid.axis_mm(1))
        )
        held = mass > 0
        # The nodes are dense across the object.
        reach = np.arcsinh(np.abs(self._strips.edges_mm).max() / self._strips.object_mm)
        self._nodes_mm = self._strips.object_mm * np.sinh(np.linspace(-reach, reach, _NODES))
        self._at_nodes = self._to_nodes(x[held] / mass[held], y[held] / mass[held]) @ mass[held]
        trues = self._strips.trues[self._rows].sum(dtype=float)
        self._at_nodes *= trues / max(self._at_nodes.sum(), 1e-300)
        self._node_changes = model.change_of(self._to_nodes(model.x_mm, model.y_mm))
        found = self._found.sum(axis=(0, 1))
        within = (np.cumsum(found) - found / 2) / max(found.sum(), 1e-300)
        group = (np.clip(within, 0, 0.999) * _PROFILE_BINS).astype(int)
        self._merging = np.unique(group)[:, None] == group
        changes = self._merging * self._purity @ self._response(Timing()) @ self._node_changes
        scale = found.sum() / max(
            self._strips.total * len(self._rows) / len(self._strips.angles), 1e-300
        )
        self._profile_noise = (
            self._merging @ squares.sum(axis=(0, 1)) + scale**2 * changes**2 @ noise
        )

    def _to_nodes(self, x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
        """The (nodes, points) trues that a unit of activity at each point gives in the views."""
        _, factors, t_mm = self._on_lines(x_mm, y_mm)
        place = np.interp(t_mm, self._nodes_mm, np.arange(_NODES))
        lower = np.minimum(place.astype(int), _NODES - 2)
        cells, size = (lower * len(x_mm) + np.arange(len(x_mm))).ravel(), _NODES * len(x_mm)
        upper = (factors * (place - lower)).ravel()
        sums = np.bincount(cells, factors.ravel() - upper, size)
        return (sums + np.bincount(cells + len(x_mm), upper, size)).reshape(_NODES, len(x_mm))

    def _response_for(self, timing: Timing) -> np.ndarray:
        """The (TOF bins, nodes) probabilities."""
        bin_ps, fwhm_ps = (
            abs(timing.width) * self._tof.bin_ps,
            timing.resolution * self._tof.fwhm_ps,
        )
        tof = replace(
            self._tof, bin_ps=np.clip(bin_ps, 0.01, 6e4), fwhm_ps=np.clip(fwhm_ps, 0.01, 6e4)
        )
        centres_mm = np.sign(timing.width) * bin_centres_mm(tof)[:, None]
        stretch, shares = self._stretch
        groups = np.minimum(np.cumsum(shares[order := np.argsort(stretch)]) * 3, 2.99).astype(int)
        weights = np.bincount(groups, shares[order])
        stretches = np.bincount(groups, (shares * stretch)[order]) / np.maximum(weights, 1e-300)
        apart_mm = stretches[:, None, None] * self._nodes_mm - centres_mm
        return np.tensordot(weights, bin_weight(apart_mm, tof), 1)

    def moments(self, cells: np.ndarray, gain: np.ndarray, timing: Timing) -> Pair:
        """Give the measured and the predicted harmonics of the mean t."""
        found = self._found / gain[self._rows, :, None]
        total = max(found.sum(), 1e-300)
        measured = np.einsum("kvs,vs->k", self._basis, found @ self._t_mm) * timing.width / total
        predicted = np.einsum("kvs,vs->k", self._basis, found.sum(axis=2) * self._mean_t) / total
        return Pair(measured, predicted + self._moves @ cells)

    def profile(self, cells: np.ndarray, gain: np.ndarray, timing: Timing) -> Pair:
        """Give the measured and the predicted trues in each TOF bin."""
        found = np.einsum("vsk,vs->k", self._found, 1 / gain[self._rows])
        found *= self._found.sum() / max(found.sum(), 1e-300)
        response = self._response(timing)
        shape = response @ self._at_nodes + self._purity * (response @ (self._node_changes @ cells))
        return Pair(found, shape * (found.sum() / max(shape.sum(), 1e-300)))

    def residuals(
        self, cells: np.ndarray, gain: np.ndarray, timing: Timing
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the differences over their tolerance, and the noise's variance in those."""
        if not self.has_profile:
            return np.zeros(0), np.zeros(0)
        measured, predicted = self.moments(cells, gain, timing)
        found, expected = (self._merging @ each for each in self.profile(cells, gain, timing))
        noise = np.concatenate([self._moment_noise, self._profile_noise])
        errors = (
            _DEPTH_ERROR_MM + 0.8 * self._profile_error * np.abs(measured),
            self._profile_error * found,
        )
        allowed = noise + np.concatenate(errors) ** 2 + 1e-300
        differences = np.concatenate([measured - predicted, found - expected])
        return differences / np.sqrt(allowed), noise / allowed

    def direction(self, cells: np.ndarray, gain: np.ndarray) -> Figure:
        """Give 1 minus the slope of the measured moments against the predicted ones.

        The slope is negative if the TOF bins run the other way. A centred, symmetric object has no
        moments, so it shows nothing.
        """
        measured, predicted = self.moments(cells, gain, Timing())
        weights = predicted / (self._moment_noise + _DEPTH_ERROR_MM**2)
        signal, missing = float(weights @ predicted) + 1, float(weights @ (predicted - measured))
        return Figure(max(missing / signal, 0), missing / math.sqrt(signal))

    def profile_misfit(self, cells: np.ndarray, gain: np.ndarray) -> Figure:
        """Give the root mean square of the profile's relative residuals."""
        found, expected = (self._merging @ each for each in self.profile(cells, gain, Timing()))
        level = (found + np.abs(expected)) / 2 + 0.25 * found.mean() + 1e-300
        noise = self._profile_noise / level
        # The predictions of neighbouring bins share their noise.
        spread, trues = 4 * noise @ noise, found.sum() + 1e-300
        allowed = math.sqrt(self._profile_error**2 + _PRIORS_BIAS * self._strips.dispersion / trues)
        return figure((found - expected) / np.sqrt(level), noise.sum(), spread, trues, allowed)
