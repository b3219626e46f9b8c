"""Defaults for time frames: a beta that keeps a curve true, a start, and a tolerance.

The prior is homogeneous of degree 1, so the minimiser explains beta R(f) fewer trues than were
counted. That loss is at most two thirds of the prior's strength, which single hot voxels reach.
"""

import math

import numpy as np

from sdprecon.model.likelihood import Likelihood, dot
from sdprecon.model.objective import Objective
from sdprecon.projection.filters import Gaussian
from sdprecon.solvers.defaults import Pilot, prior_weight

MOST_STRENGTH = 0.05
_START_VOXELS = 3.0  # the FWHM of the detail that a start takes from its frame
_START_STEPS = 2
_TOLERANCE_PER_NOISE, _MOST_TOLERANCE = 0.02, 0.05


def strongest_beta(objective: Objective, pilot: Pilot) -> float:
    """Return the beta, to two digits, at which the prior has the strength `MOST_STRENGTH`."""
    sensitivity = pilot.mean(objective.likelihood.sensitivity)
    weight = max(prior_weight(objective.prior, pilot), 1e-30)
    return float(f"{MOST_STRENGTH * sensitivity / weight:.2g}")


def warm_start(likelihood: Likelihood, whole: Pilot) -> np.ndarray:
    """Return the whole study's pilot, brought to a frame's level by smoothed steps of EM."""
    system, sensitivity = likelihood.system, likelihood.sensitivity
    smooth = Gaussian(system.grid, _START_VOXELS * system.grid.voxel_mm[0], system.threads)
    trues, views = _trues(likelihood), np.arange(system.layout.views)
    image = whole.image * np.float32(trues / dot(sensitivity, whole.image))
    for _ in range(_START_STEPS):
        found = smooth(image * likelihood.ratio_backprojection(image, views))
        expected = np.maximum(smooth(image * sensitivity), np.float32(1e-30))
        image = image * np.maximum(found / expected, np.float32(0.05))
    return image


def tolerance_for(likelihood: Likelihood, whole: Pilot) -> float:
    """Return a distance to the minimiser that is small beside a frame's own noise.

    The noise is taken as that of the trues of one voxel, if they lie as in the whole study.
    """
    counts = whole.image * likelihood.sensitivity
    in_voxel = whole.mean(counts) * _trues(likelihood) / counts.sum(dtype=np.float64)
    return min(_TOLERANCE_PER_NOISE / math.sqrt(in_voxel), _MOST_TOLERANCE)


def _trues(likelihood: Likelihood) -> float:
    return likelihood.uniform_level * float(likelihood.sensitivity.sum(dtype=np.float64))
