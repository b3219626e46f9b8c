"""A quick, coarse reconstruction of the activity, which is all that scatter depends on."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdprecon.corrections.attenuation import WATER_PER_MM
from sdprecon.corrections.scatter.cells import Cells
from sdprecon.corrections.scatter.volumes import coarse_grid, in_bore
from sdprecon.geometry.layout import Layout
from sdprecon.model.system import subset_views
from sdprecon.projection.projector import make_projector

_MOST_SUBSETS, _COUNTS_PER_SUBSET = 8, 20_000
_FRAME_COUNTS_PER_SUBSET = 5_000
_TISSUE_PER_MM = 0.3 * WATER_PER_MM  # more than a bed's thin shell gives in a coarse voxel
_ACTIVE = 0.25  # of the body's mean; scatter that is left in the data gives air less


class CoarseActivity:
    """An image that OSEM fits to the `Cells`. It takes one thread, as its work is small.

    `image` lies on the slices of `coarse_grid` that the rings see, and `mu` on the whole of it.
    """

    def __init__(self, cells: Cells, layout: Layout, mu: np.ndarray) -> None:
        self._cells, self._mu = cells, mu
        whole, rings = coarse_grid(layout), cells.layout.scanner.rings
        slices = 2 * rings + 1 if rings > 1 else 1
        first = (whole.shape[2] - slices) // 2
        self._seen = np.s_[:, :, first : first + slices]
        grid = replace(whole, shape=(*whole.shape[:2], slices))
        self.half_length_mm = slices * grid.voxel_mm[2] / 2
        self._in_field = grid.radius_mm()[:, :, None] <= layout.field_radius_mm()
        self._projector = make_projector(cells.layout, grid)
        subsets = int(cells.counts.sum(dtype=float) / _COUNTS_PER_SUBSET)
        subsets = max(1, min(subsets, _MOST_SUBSETS, cells.layout.views // 4))
        self._subsets = subset_views(cells.layout.views, subsets)
        self._sensitivities = [self._projector.back(cells.factors[v], v) for v in self._subsets]
        self._sensitivity = np.sum(self._sensitivities, axis=0, dtype=float)
        self._body = _outlined(mu[self._seen] > _TISSUE_PER_MM)
        self._start((self._in_field | _widened(self._body)) & in_bore(layout))

    def _start(self, support: np.ndarray) -> None:
        level = self._cells.counts.sum(dtype=float) / ((self._sensitivity * support).sum() or 1)
        self.image = (level * (support & (self._sensitivity > 0))).astype(np.float32)

    def of_frame(self, cells: Cells, share: float) -> CoarseActivity:
        """Give the activity of one frame's cells, which starts as this `share` of this one.

        It is smoothed, since OSEM could not fill a hole in it.
        """
        from scipy import ndimage

        frame = copy.copy(self)
        smooth = ndimage.gaussian_filter(self.image, 1, mode="nearest")
        frame._cells, frame.image = cells, np.float32(share) * smooth * self._support
        count = len(self._subsets)
        most = max(cells.counts.sum(dtype=float) / _FRAME_COUNTS_PER_SUBSET, 1)
        groups = subset_views(count, int(min(most, count)))
        frame._subsets = [np.sort(np.hstack([self._subsets[n] for n in each])) for each in groups]
        frame._sensitivities = [np.sum([self._sensitivities[n] for n in g], axis=0) for g in groups]
        return frame

    def iterate(self, scatter: np.ndarray | float) -> None:
        """Run one iteration, given the expected scatter in the cells."""
        cells, background = self._cells, self._cells.randoms + scatter
        for views, sensitivity in zip(self._subsets, self._sensitivities, strict=True):
            factors = cells.factors[views]
            mean = factors * self._projector.forward(self.image, views) + background[views]
            ratio = _divided(factors * cells.counts[views], mean, 0)
            # Where no line has counts, rounding may leave the back projection just below 0.
            found = np.maximum(self._projector.back(ratio, views), 0)
            self.image *= _divided(found, sensitivity, 1)

    def confine(self) -> np.ndarray:
        """Keep activity out of the air from here on, and return which cells lie in the tails.

        Otherwise activity in the air could stand in for scatter. Whatever is plainly active stays,
        even if the attenuation map lacks it. The tails are the lines that miss all that is left.
        """
        from scipy import ndimage

        smooth = ndimage.gaussian_filter(self.image, (1, 1, 2))
        usual = smooth[self._body].mean() if self._body.any() else smooth.mean()
        support = _widened(self._body | ((smooth > _ACTIVE * usual) & self._in_field))
        self.image *= support
        self._support = support & (self._sensitivity > 0)
        return self._projector.forward(support.astype(np.float32)) <= 0

    def trues(self) -> np.ndarray:
        """Return the unscattered counts that the image gives in each cell."""
        return self._cells.factors * self._projector.forward(self.image)

    def total(self) -> float:
        """Return the sum of `trues`, without projecting."""
        return float((self._sensitivity * self.image).sum())

    def continued(self, scales: Sequence[float] = (1, 1)) -> np.ndarray:
        """Return the image on all of `coarse_grid`, with a guess at what the rings cannot see.

        The guess beyond each end is multiplied by that end's element of `scales`.
        """
        whole, seen = np.empty_like(self._mu), self._seen[2]
        whole[self._seen] = self.image
        for way, scale in zip((-1, 1), scales, strict=True):
            turned = np.s_[:, :, ::way]
            beyond = _beyond(self.image[turned], self._sensitivity[turned], self._mu[turned])
            whole[turned][:, :, seen.stop :] = scale * np.maximum(beyond, 0)
        return whole


def _beyond(image: np.ndarray, sensitivity: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Extrapolate the activity to the slices of `mu` beyond the last slice of `image`.

    `image` lies in the middle of `mu`. Its last slices continue as far as there is matter, but fade
    to a uniform activity per mass. At each distance, the share that remains is their correlation
    with the slices at that distance inside. So a heart ends soon, and a line source continues.
    """
    slices = image.shape[2]
    outer = (mu.shape[2] - slices) // 2
    density = np.minimum(mu / WATER_PER_MM, 1)

    def slab(inwards: int) -> tuple[np.ndarray, float, np.ndarray]:
        """The activity of two slices, its level per mass, and what is left without that level."""
        first = max(slices - 2 - inwards, 0)
        part = np.s_[:, :, first : first + 2]
        weights = sensitivity[part]
        activity, mass = (
            _divided((weights * values[part]).sum(axis=2), weights.sum(axis=2), 0)
            for values in (image, density[:, :, outer:-outer])
        )
        level = activity.sum() / max(mass.sum(), 1)
        return activity, level, activity - level * mass

    last, level, pattern = slab(0)
    others = np.array([slab(inwards)[2] for inwards in range(2, outer + 2)])
    norms = np.sqrt((others**2).sum(axis=(1, 2)) * (pattern**2).sum())
    correlation = np.maximum(_divided((others * pattern).sum(axis=(1, 2)), norms, 0), 0)
    matter = np.minimum(mu[:, :, -outer:] / _TISSUE_PER_MM, 1)
    return (
        correlation * last[:, :, None] * matter + (1 - correlation) * level * density[:, :, -outer:]
    )


def _divided(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(above, below, out=np.full_like(above, otherwise), where=below > 0)


def _outlined(mask: np.ndarray) -> np.ndarray:
    """The mask with the holes of each slice filled, such as the lungs."""
    from scipy import ndimage

    return ndimage.binary_fill_holes(mask, ndimage.generate_binary_structure(2, 1)[:, :, None])


def _widened(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.binary_dilation(mask)
