"""Figures of merit for one image. All arrays in a call share one shape; masks are boolean.

Sums are float64 and avoid BLAS, whose order of addition depends on its thread count.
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
    """`contrast` is mean / background mean - 1; `contrast_recovery` is that over the truth's."""

    name: str
    voxels: int
    mean: float | None
    std: float | None
    contrast: float | None
    contrast_recovery: float | None
    nrmsd: float | None


def nrmsd(image: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None) -> float:
    """||image - reference|| / ||reference|| within the mask; nan if the reference is zero there."""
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
    """One row for each ROI, with None for what is undefined.

    Contrast is against the ROI named `background`; `std` is the sample standard deviation.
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
    """The PETRIC challenge's errors, each divided by the reference's background mean.

    The ROIs `whole_object` and `background` get a root mean square error, and the others the
    absolute error of their mean.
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
    """The largest passing value of one of PETRIC's metrics; None for any other name."""
    if name in PETRIC_RMSE_NAMES:
        return _PETRIC_RMSE_LIMIT
    return _PETRIC_MEAN_LIMIT if name.startswith(_PETRIC_MEAN_PREFIX) else None


def petric_passed(metrics: Mapping[str, float]) -> bool:
    """Whether one evaluation meets every threshold. Other keys are ignored, so a log row works."""
    return all(name in metrics for name in PETRIC_RMSE_NAMES) and all(
        value <= limit for name, value in metrics.items() if (limit := petric_limit(name))
    )


def roi_contrasts(image: np.ndarray, rois: Rois) -> dict[str, float]:
    """Each ROI's mean / the background's - 1; nan for the background itself, or without one."""
    means = {name: mean(inside(image, mask)) for name, mask in rois.items()}
    level = means.get(BACKGROUND, math.nan)
    return {n: math.nan if n == BACKGROUND else ratio(m, level) - 1 for n, m in means.items()}


def recovery(contrast: float, true_contrast: float) -> float:
    return contrast / true_contrast if abs(true_contrast) > _NO_CONTRAST else math.nan


def inside(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return array[mask.astype(bool, copy=False)]  # a mask of 0 and 1 would act as indices


def mean(values: np.ndarray) -> float:
    return float(values.mean(dtype=np.float64)) if values.size else math.nan


def std(values: np.ndarray) -> float:
    return float(values.std(dtype=np.float64, ddof=1)) if values.size > 1 else math.nan


def ratio(value: float, level: float) -> float:
    return value / level if level > 0 else math.nan


def defined(value: float) -> float | None:
    return value if math.isfinite(value) else None


def check_shapes(image: np.ndarray, rois: Rois, **others: np.ndarray | None) -> None:
    """Refuse arrays that NumPy would broadcast, or fail on without naming them."""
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
