"""Randoms from the crystals' singles rates, which are fitted to the delayeds' fan sums."""

import numpy as np

from sdprecon.corrections.randoms.fans import Fans
from sdprecon.corrections.randoms.smoothing import denoised
from sdprecon.geometry.detectors import Gaps
from sdprecon.geometry.layout import Layout

# A pattern in the singles shows in the fan sums twice if both ends of a line share it, once if only
# one does, and less where lines are merged. Each exponent undoes one of these in a single step.
_EXPONENTS = 1.0, 2.0, 0.5
_CYCLES_OF_A_PROFILE = 10
# Counts that no singles explain, as in one hot bin, must not drive the rates out of range.
_LARGEST_STEP, _LEAST_RATE = 10.0, 1e-4


def randoms_from_singles(
    delayeds: np.ndarray, live: np.ndarray, layout: Layout, threads: int, gaps: Gaps | None = None
) -> np.ndarray:
    """Replace the delayed counts by their expectation, in place, and return the same array.

    `delayeds` is float32 and `live` marks the bins that can detect counts. Both have the shape
    (views, bins, planes) of a layout that `has_own_bins`. With s the rate of singles,

        randoms = the sum of s[i] x s[j] over the pairs of crystals that a bin merges.

    The rates are those that reproduce each crystal's fan sum, which is the maximum-likelihood
    estimate where no lines are merged. The sums are `denoised` first, so with few counts the rates
    are smooth, and with many each crystal has its own. Any `gaps` have no singles, which matters
    in a bin that lies partly in them. Dead bins get 0, and the live ones keep their total. The
    result does not depend on `threads`.
    """
    delayeds *= live
    by_path, by_plane = _margins(delayeds)
    if not by_plane.any():
        return delayeds
    fans = Fans.of(layout, live, threads)
    sums = fans.sums(delayeds)[0]
    real = gaps.live(layout.scanner).T if gaps else np.ones(fans.shape, bool)

    # A whole ring, or a detector's row through all rings, has far more counts than one crystal.
    pairs = np.diff(fans.pairs.starts).astype(np.float32)
    live_pairs = np.array([np.einsum("bp,p->b", view, pairs) for view in live])
    around = _profile(fans.of_one_ring(live_pairs), by_path, np.max(real, axis=1, keepdims=True))
    live_paths = sum(view.sum(axis=0, dtype=np.float32) for view in live)
    along = _profile(
        fans.of_one_detector(np.asarray(live_paths)), by_plane, np.max(real, axis=0, keepdims=True)
    )
    singles = around * along
    if layout.scanner.rings > 1:
        singles = _fitted(fans, sums, singles, 1, delayeds)
    randoms = fans.randoms(singles, delayeds)

    # The electronics may accept some planes or radial positions less than others, and views that
    # were resampled do not hold whole lines.
    modelled_paths, modelled_planes = _margins(randoms)
    radial = _correction(by_path.sum(axis=0), modelled_paths.sum(axis=0))
    randoms *= np.outer(radial, _correction(by_plane, modelled_planes)).astype(np.float32)
    modelled_views = randoms.sum(axis=2).sum(axis=1, dtype=float)
    views = _correction(by_path.sum(axis=1), modelled_views)
    randoms *= (views * by_path.sum() / np.sum(views * modelled_views)).astype(np.float32)[
        :, None, None
    ]
    return randoms


def _margins(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums over the planes, (views, bins), and over the views and bins, (planes,)."""
    return sinogram.sum(axis=2).astype(float), sinogram.sum(axis=1).sum(axis=0, dtype=float)


def _profile(fans: Fans, counts: np.ndarray, real: np.ndarray) -> np.ndarray:
    """The singles, with a mean of 1, of fans that have only one ring or only one detector."""
    sinogram = counts.astype(np.float32).reshape(fans.weights.shape)
    sums = fans.sums(sinogram)[0]
    return _fitted(fans, sums, real.astype(float), _CYCLES_OF_A_PROFILE, sinogram)


def _fitted(
    fans: Fans, sums: np.ndarray, singles: np.ndarray, cycles: int, scratch: np.ndarray
) -> np.ndarray:
    """Adjust the singles, up to a common factor, until they give the denoised fan `sums`."""
    modelled, variance = fans.sums(fans.randoms(singles, scratch))
    scale = sums.sum() / modelled.sum()
    wanted = denoised(sums, scale * modelled, scale * variance)
    for step, exponent in enumerate(_EXPONENTS * cycles):
        if step:
            modelled = fans.sums(fans.randoms(singles, scratch))[0]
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
