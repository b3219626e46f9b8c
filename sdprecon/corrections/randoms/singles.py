"""Randoms from the crystals' singles rates, which are fitted to the delayeds' fan sums."""

import numpy as np

from sdprecon.corrections.randoms.fans import Fans
from sdprecon.corrections.randoms.separable import SeparableFans, SinglesRandoms
from sdprecon.corrections.randoms.smoothing import denoised
from sdprecon.geometry.detectors import Gaps
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import SparseSinogram, Values

# A pattern in the singles shows in the fan sums twice if both ends of a line share it, once if only
# one does, and less where lines are merged. Each exponent undoes one of these in a single step.
_EXPONENTS = 1.0, 2.0, 0.5
_CYCLES_OF_A_PROFILE = 10
# Counts that no singles explain, as in one hot bin, must not drive the rates out of range.
_LARGEST_STEP, _LEAST_RATE = 10.0, 1e-4


def randoms_from_singles(
    delayeds: Values, live: np.ndarray, layout: Layout, threads: int, gaps: Gaps | None = None
) -> Values:
    """Return the expectation of the delayed counts. If those are an array, it takes their place.

    `delayeds` is float32 and `live` marks the bins that can detect counts. Both have the shape
    (views, bins, planes) of a layout that `has_own_bins`. With s the rate of singles,

        randoms = the sum of s[i] x s[j] over the pairs of crystals that a bin merges.

    The rates are those that reproduce each crystal's fan sum, which is the maximum-likelihood
    estimate where no lines are merged. The sums are `denoised` first, so with few counts the rates
    are smooth, and with many each crystal has its own. Any `gaps` have no singles, which matters
    in a bin that lies partly in them. Dead bins get 0, and the live ones keep their total. The
    result does not depend on `threads`. That of a `SparseSinogram` is lazy if it can be.
    """
    if isinstance(delayeds, SparseSinogram):
        delayeds = delayeds.with_values(delayeds.values * live.ravel()[delayeds.lines])
    else:
        delayeds *= live
    by_path, by_plane = _margins(delayeds)
    if not by_plane.any():
        return delayeds
    fans = Fans.of(layout, live, threads)
    fans = SeparableFans.like(fans) or fans
    sums = fans.sums(delayeds)[0]
    real = gaps.live(layout.scanner).T if gaps else np.ones(fans.shape, bool)

    # A whole ring, or a detector's row through all rings, has far more counts than one crystal.
    live_pairs, live_paths = fans.live_sums()
    around = _profile(fans.of_one_ring(live_pairs), by_path, np.max(real, axis=1, keepdims=True))
    along = _profile(
        fans.of_one_detector(live_paths), by_plane, np.max(real, axis=0, keepdims=True)
    )
    singles = around * along
    scratch = delayeds if isinstance(fans, SeparableFans) else np.asarray(delayeds)
    if layout.scanner.rings > 1:
        singles = _fitted(fans, sums, singles, 1, scratch)
    if not isinstance(fans, SeparableFans):
        return _corrected(fans.randoms(singles, np.asarray(scratch)), by_path, by_plane)
    randoms = _corrected(SinglesRandoms(fans, singles), by_path, by_plane)
    return randoms.into(delayeds, threads) if isinstance(delayeds, np.ndarray) else randoms


def _corrected[Randoms: (np.ndarray, SinglesRandoms)](
    randoms: Randoms, by_path: np.ndarray, by_plane: np.ndarray
) -> Randoms:
    """Bring the randoms' profiles to those of the delayeds, whose `_margins` are given.

    The electronics may accept some planes or radial positions less than others, and views that were
    resampled do not hold whole lines.
    """
    modelled_paths, modelled_planes = _margins(randoms)
    radial = _correction(by_path.sum(axis=0), modelled_paths.sum(axis=0))
    randoms = _scaled(randoms, radial, _correction(by_plane, modelled_planes))
    modelled_views = _margins(randoms)[0].sum(axis=1)
    views = _correction(by_path.sum(axis=1), modelled_views)
    views *= by_path.sum() / np.sum(views * modelled_views)
    return _scaled(randoms, views[:, None], np.ones(1))


def _scaled[Randoms: (np.ndarray, SinglesRandoms)](
    randoms: Randoms, by_path: np.ndarray, by_plane: np.ndarray
) -> Randoms:
    if isinstance(randoms, SinglesRandoms):
        return randoms.scaled(by_path, by_plane)
    randoms *= (by_path[..., None] * by_plane).astype(np.float32)
    return randoms


def _margins(sinogram: Values) -> tuple[np.ndarray, np.ndarray]:
    """The sums over the planes, (views, bins), and over the views and bins, (planes,)."""
    views, bins, planes = sinogram.shape
    if isinstance(sinogram, SinglesRandoms):
        return sinogram.margins()
    if isinstance(sinogram, SparseSinogram):
        path, plane = np.divmod(sinogram.lines, planes)
        by_path = np.bincount(path, sinogram.values, views * bins).reshape(views, bins)
        return by_path, np.bincount(plane, sinogram.values, planes)
    return sinogram.sum(axis=2).astype(float), sinogram.sum(axis=1).sum(axis=0, dtype=float)


def _profile(fans: Fans, counts: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The singles, with a mean of 1, of fans that have only one ring or only one detector."""
    sinogram = counts.astype(np.float32).reshape(fans.weights.shape)
    sums = fans.sums(sinogram)[0]
    return _fitted(fans, sums, real.astype(float), _CYCLES_OF_A_PROFILE, sinogram)


def _fitted(
    fans: Fans, sums: np.ndarray, singles: np.ndarray, cycles: int, scratch: Values
) -> np.ndarray:
    """Adjust the singles, up to a common factor, until they give the denoised fan `sums`."""
    modelled, variance = fans.modelled_sums(singles, scratch)
    scale = sums.sum() / modelled.sum()
    wanted = denoised(sums, scale * modelled, scale * variance)
    for step, exponent in enumerate(_EXPONENTS * cycles):
        if step:
            modelled = fans.modelled_sums(singles, scratch)[0]
        factors = _ratio(wanted / wanted.sum(), modelled / modelled.sum()) ** exponent
        singles = singles * np.clip(factors, 1 / _LARGEST_STEP, _LARGEST_STEP)
        singles = np.maximum(singles / singles.mean(), _LEAST_RATE * (singles > 0))
    return singles


def _correction(counts: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """The ratios of the counts' denoised profile to the model's profile."""
    expected = modelled[None] * (counts.sum() / modelled.sum())
    return _ratio(denoised(counts[None], expected, expected), expected)[0]


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.ones_like(above), where=below > 0)
