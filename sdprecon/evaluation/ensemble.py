"""Measures bias, noise and contrast across images of independent noise realisations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError
from sdprecon.evaluation.metrics import (
    BACKGROUND,
    Rois,
    check_shapes,
    defined,
    inside,
    mean,
    ratio,
    recovery,
    roi_contrasts,
    std,
)


class EnsembleRow(NamedTuple):
    """The figures of one region across n realisations. An undefined figure is None.

    With m and v each voxel's mean and sample variance across the realisations, and with mean()
    taken over the region's voxels:

        bias = mean(m - truth) / level
        rms_bias = sqrt(max(mean((m - truth)^2) - mean(v) / n, 0)) / level
        noise = sqrt(mean(v)) / level

    So `bias` is positive where the images read too high, and `rms_bias` is corrected for the noise
    that is left in m. `level` is the region's true mean, or the background's where that is larger,
    which keeps the figures finite in a cold ROI. They are fractions, not percentages. `rms_bias`
    and `noise` need at least two realisations. `contrast` and `contrast_recovery` are those of the
    image m, as `RoiRow` defines them.
    """

    name: str
    bias: float | None
    rms_bias: float | None
    noise: float | None
    contrast: float | None
    contrast_recovery: float | None


@dataclass(frozen=True)
class Ensemble:
    """The figures of a set of noise realisations, overall and for each ROI.

    `overall` covers the voxels in which the truth, or without one the mean image, is positive.
    `background_noise` is the standard deviation over the background's voxels divided by their mean,
    averaged over the images. Unlike a row's `noise`, it needs only one realisation.
    """

    realisations: int
    overall: EnsembleRow
    rois: list[EnsembleRow]
    background_noise: float | None


def summarise_ensemble(
    images: Iterable[np.ndarray], truth: np.ndarray | None, rois: Rois
) -> Ensemble:
    """Return the bias, noise and contrast of images that differ only in their noise.

    The images, the truth and the ROIs' masks must share one shape. Each image is read once and none
    is kept, so `images` may be a generator of any length.

    Contrasts are those of the mean image. Without a truth the mean image sets the scale, and the
    biases and the contrast recovery are None.
    """
    count, roughness = 0, 0.0
    average = squares = np.zeros(())
    for count, image in enumerate(images, 1):
        check_shapes(image, rois, truth=truth, realisation=average if count > 1 else None)
        # Welford's update: noise may be tiny beside the mean.
        step = image - average if count > 1 else image.astype(np.float64)
        average = average + step / count
        squares = squares + step * (image - average)
        values = inside(image, rois[BACKGROUND]) if BACKGROUND in rois else np.empty(0)
        roughness += ratio(std(values), mean(values))
    if count == 0:
        raise InputError("bias and noise need at least one image")

    standard = average if truth is None else truth
    error = average - (math.nan if truth is None else truth)
    variance = squares / (count - 1 or math.nan)
    floor = mean(inside(standard, rois[BACKGROUND])) if BACKGROUND in rois else 0.0
    contrasts = roi_contrasts(average, rois)
    true_contrasts = {} if truth is None else roi_contrasts(truth, rois)

    def row(name: str, mask: np.ndarray, contrast: float, true_contrast: float) -> EnsembleRow:
        level = max(mean(inside(standard, mask)), floor)
        errors, spread = inside(error, mask), mean(inside(variance, mask))
        # The mean of few images is noisy, which would pass for bias where beta is small.
        squared_bias = np.maximum(mean(errors**2) - spread / count, 0)
        return EnsembleRow(
            name,
            defined(ratio(mean(errors), level)),
            defined(ratio(math.sqrt(squared_bias), level)),
            defined(ratio(math.sqrt(spread), level)),
            defined(contrast),
            defined(recovery(contrast, true_contrast)),
        )

    return Ensemble(
        count,
        row("overall", standard > 0, math.nan, math.nan),
        [row(n, mask, contrasts[n], true_contrasts.get(n, math.nan)) for n, mask in rois.items()],
        defined(roughness / count),
    )
