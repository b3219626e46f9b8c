"""Bias, noise and contrast across reconstructions of independent noise realisations."""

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
    """One region; None where a figure is undefined.

    `bias` is the signed error of the region's mean, `rms_bias` the root mean square error of its
    voxels' means, less what noise adds to it, and `noise` the root mean square of their standard
    deviations. All three are fractions of the region's true mean, or of the background's where
    that is larger, which keeps them finite in a cold ROI.
    """

    name: str
    bias: float | None
    rms_bias: float | None
    noise: float | None
    contrast: float | None
    contrast_recovery: float | None


@dataclass(frozen=True)
class Ensemble:
    """`overall` covers the voxels in which the truth is positive.

    `background_noise` is the standard deviation over the background's voxels divided by their
    mean, averaged over the images; unlike a row's `noise`, one realisation is enough for it.
    """

    realisations: int
    overall: EnsembleRow
    rois: list[EnsembleRow]
    background_noise: float | None


def summarise_ensemble(
    images: Iterable[np.ndarray], truth: np.ndarray | None, rois: Rois
) -> Ensemble:
    """Reads each image once and keeps none, so `images` may be a generator of any length.

    Contrasts are those of the mean image. Without a truth the mean image sets the scale, and bias
    and contrast recovery are None.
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
