"""Computes figures of merit for one image.

All arrays in a call share one shape, and the masks of regions of interest (ROIs) are boolean. Sums
are taken in float64 and avoid BLAS, whose order of addition depends on its thread count.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError

BACKGROUND = "background"
WHOLE_OBJECT = "whole_object"
PETRIC_RMSE_NAMES = ("RMSE_whole_object", "RMSE_background")

_PETRIC_RMSE_LIMIT, _PETRIC_MEAN_LIMIT = 0.01, 0.005
_PETRIC_MEAN_PREFIX = "AEM_VOI_"
_CHUNK = 2**15  # float64 temporaries of this length stay in the cache
_NO_CONTRAST = 1e-3  # a true contrast below this is rounding, and no base for a recovery

Rois = Mapping[str, np.ndarray]


class RoiRow(NamedTuple):
    """The figures of one ROI. An undefined figure is None.

    `mean` and `std` are in the image's unit. `contrast` is mean / background mean - 1, so a cold
    region has a negative one. `contrast_recovery` is that contrast divided by the truth's, so 1 is
    ideal.
    """

    name: str
    voxels: int
    mean: float | None
    std: float | None
    contrast: float | None
    contrast_recovery: float | None
    nrmsd: float | None


def nrmsd(image: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """Return the normalised root mean square difference, ||image - reference|| / ||reference||.

    The norms are Euclidean, and are taken within the mask if there is one. The result is a
    fraction, not a percentage, and is nan if the reference is zero throughout.
    """
    check_shapes(image, {}, reference=reference, mask=mask)
    if mask is not None:
        image, reference = inside(image, mask), inside(reference, mask)
    norm = _sum_of_squares(reference)
    return math.sqrt(_sum_of_squares(image, reference) / norm) if norm else math.nan


def roi_table(
    image: np.ndarray,
    rois: Rois,
    reference: np.ndarray | None = None,
    truth: np.ndarray | None = None,
) -> list[RoiRow]:
    """Return one row of figures for each ROI, with None for what is undefined.

    Contrast is measured against the ROI named `background`. The contrast recovery needs `truth`,
    and the NRMSD needs `reference`. `std` is the sample standard deviation.
    """
    check_shapes(image, rois, reference=reference, truth=truth)
    contrasts = roi_contrasts(image, rois)
    true_contrasts = {} if truth is None else roi_contrasts(truth, rois)
    rows = []
    for name, mask in rois.items():
        values = inside(image, mask)
        distance = math.nan if reference is None else nrmsd(values, inside(reference, mask))
        rows.append(
            RoiRow(
                name,
                values.size,
                defined(mean(values)),
                defined(std(values)),
                defined(contrasts[name]),
                defined(recovery(contrasts[name], true_contrasts.get(name, math.nan))),
                defined(distance),
            )
        )
    return rows


def petric_metrics(image: np.ndarray, reference: np.ndarray, rois: Rois) -> dict[str, float]:
    """Return the PETRIC challenge's errors, each divided by the reference's background mean.

    The ROIs `whole_object` and `background` are required, and get a root mean square error under
    the key `RMSE_<name>`. Every other ROI gets the absolute error of its mean, under
    `AEM_VOI_<name>`. An empty ROI, or a background mean that is not positive, raises `InputError`.
    """
    check_shapes(image, rois, reference=reference)
    for name in (WHOLE_OBJECT, BACKGROUND, *rois):
        if name not in rois or not rois[name].any():
            raise InputError(f"PETRIC's metrics need the ROI {name!r}, which is missing or empty")
    pairs = {name: (inside(image, mask), inside(reference, mask)) for name, mask in rois.items()}
    level = mean(pairs[BACKGROUND][1])
    if not level > 0:
        raise InputError(f"PETRIC's metrics need a positive reference background, not {level:g}")
    metrics = {}
    for name in (WHOLE_OBJECT, BACKGROUND):
        ours, theirs = pairs.pop(name)
        metrics[f"RMSE_{name}"] = math.sqrt(_sum_of_squares(ours, theirs) / ours.size) / level
    for name, (ours, theirs) in pairs.items():
        metrics[_PETRIC_MEAN_PREFIX + name] = abs(mean(ours) - mean(theirs)) / level
    return metrics


def petric_limit(name: str) -> float | None:
    """Return the largest passing value of one of PETRIC's metrics, or None for any other name.

    It is 0.01 for a root mean square error, and 0.005 for the error of an ROI's mean.
    """
    if name in PETRIC_RMSE_NAMES:
        return _PETRIC_RMSE_LIMIT
    return _PETRIC_MEAN_LIMIT if name.startswith(_PETRIC_MEAN_PREFIX) else None


def petric_passed(metrics: Mapping[str, float]) -> bool:
    """Return whether both RMSEs are present and all of PETRIC's metrics are within their limits.

    Other keys are ignored, so a row of the log can be passed as it is.
    """
    return all(name in metrics for name in PETRIC_RMSE_NAMES) and all(
        value <= limit for name, value in metrics.items() if (limit := petric_limit(name))
    )


def roi_contrasts(image: np.ndarray, rois: Rois) -> dict[str, float]:
    """Return each ROI's contrast, which is its mean / the mean of the ROI `background` - 1.

    It is nan for the background itself, and for every ROI if the background is missing or its mean
    is not positive.
    """
    means = {name: mean(inside(image, mask)) for name, mask in rois.items()}
    level = means.get(BACKGROUND, math.nan)
    return {n: math.nan if n == BACKGROUND else ratio(m, level) - 1 for n, m in means.items()}


def recovery(contrast: float, true_contrast: float) -> float:
    """Return contrast / true_contrast, or nan if the true contrast is within 0.001 of zero."""
    return contrast / true_contrast if abs(true_contrast) > _NO_CONTRAST else math.nan


def inside(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the values at which the mask is true or nonzero, as a 1D array."""
    return array[mask.astype(bool, copy=False)]  # a mask of 0 and 1 would act as indices


def mean(values: np.ndarray) -> float:
    """Return the mean, summed in float64, or nan if there are no values."""
    return float(values.mean(dtype=np.float64)) if values.size else math.nan


def std(values: np.ndarray) -> float:
    """Return the sample standard deviation (with n - 1), or nan for fewer than two values."""
    return float(values.std(dtype=np.float64, ddof=1)) if values.size > 1 else math.nan


def ratio(value: float, level: float) -> float:
    """Return value / level, or nan unless the level is positive."""
    return value / level if level > 0 else math.nan


def defined(value: float) -> float | None:
    """Return the value if it is finite, and otherwise None."""
    return value if math.isfinite(value) else None


def check_shapes(image: np.ndarray, rois: Rois, **others: np.ndarray | None) -> None:
    """Raise `InputError` if an ROI or another array does not have the image's shape.

    NumPy would broadcast such an array, or fail without naming it. The message names each of
    `others` by its keyword, and those that are None are skipped.
    """
    for name, array in (others | {f"ROI {name!r}": mask for name, mask in rois.items()}).items():
        if array is not None and array.shape != image.shape:
            raise InputError(f"the {name} has shape {array.shape}, but the image {image.shape}")


def _sum_of_squares(values: np.ndarray, minus: np.ndarray | None = None) -> float:
    values, minus = values.ravel(), None if minus is None else minus.ravel()
    total = 0.0
    for start in range(0, values.size, _CHUNK):
        part = values[start : start + _CHUNK].astype(np.float64)
        if minus is not None:
            part -= minus[start : start + _CHUNK]
        total += float(np.square(part, out=part).sum())
    return total
