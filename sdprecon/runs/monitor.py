"""Measures an iterate for the log."""

import math

import numpy as np

from sdprecon.compute.jit import working_clock
from sdprecon.evaluation.metrics import (
    BACKGROUND,
    WHOLE_OBJECT,
    nrmsd,
    petric_metrics,
    petric_passed,
)
from sdprecon.model.likelihood import dot
from sdprecon.solvers.smoothness import gradient_magnitude

# The paper's smooth and variable areas, by |gradient of the image| / the image's mean.
_SMOOTH_BELOW, _VARIABLE_ABOVE = 0.01, 0.2


class GradientAngles:
    """A recorder of the angles between the successive subset gradients of one iteration.

    The solver calls it with the image and the subset's gradient before each update. Angles are
    taken in two areas of the support: the smooth one, where the magnitude of the image's spatial
    gradient per voxel is below 0.01 of the image's mean, and the variable one, where it is above
    0.2 of that mean. `seconds` is the time spent here, which the log does not count as work.
    """

    def __init__(self, support: np.ndarray) -> None:
        self._support = support
        self._previous: np.ndarray | None = None
        self._angles: dict[str, list[float]] = {"angle_smooth": [], "angle_variable": []}
        self.seconds = 0.0

    def __call__(self, image: np.ndarray, gradient: np.ndarray) -> None:
        began = working_clock()
        if self._previous is not None:
            slope, mean = gradient_magnitude(image)
            areas = (slope < _SMOOTH_BELOW * mean, slope > _VARIABLE_ABOVE * mean)
            for angles, area in zip(self._angles.values(), areas, strict=True):
                a, b = gradient[area & self._support], self._previous[area & self._support]
                if lengths := math.sqrt(dot(a, a) * dot(b, b)):
                    angles.append(math.degrees(np.arccos(np.clip(dot(a, b) / lengths, -1, 1))))
        self._previous = gradient.copy()
        self.seconds += working_clock() - began

    def means(self) -> dict[str, float]:
        """Return the mean angles `angle_smooth` and `angle_variable` in degrees, or nan if none."""
        return {name: sum(a) / len(a) if a else math.nan for name, a in self._angles.items()}


class Monitor:
    """The part of the log that measures the image's errors.

    The reference and the ROIs' masks have the grid's shape (x, y, z). Empty ROIs are left out.
    """

    def __init__(self, reference: np.ndarray | None, rois: dict[str, np.ndarray]) -> None:
        self._reference = reference
        self._rois = {name: mask for name, mask in rois.items() if mask.any()}

    def measure(self, image: np.ndarray) -> dict[str, float]:
        """Return the log's values for an (x, y, z) image, by the names of their columns.

        The first is the NRMSD, which is nan without a reference. A reference also gives the NRMSD
        in each ROI, and PETRIC's metrics if the ROIs `whole_object` and `background` exist.
        """
        if (reference := self._reference) is None:
            return {"nrmsd": math.nan}
        row = {"nrmsd": nrmsd(image, reference)}
        row |= {f"nrmsd_{name}": nrmsd(image, reference, mask) for name, mask in self._rois.items()}
        if self._rois.keys() >= {WHOLE_OBJECT, BACKGROUND}:
            row |= petric_metrics(image, reference, self._rois)
            row["petric_within_limits"] = int(petric_passed(row))
        return row
