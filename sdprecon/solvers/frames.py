"""Defaults for time frames: a beta that keeps a curve true, a start, and a tolerance.

The prior is homogeneous of degree 1, so the minimiser explains beta R(f) fewer trues than were
counted. That loss is at most two thirds of the prior's strength, which single hot voxels reach.
"""

import math

import numpy as np

from sdprecon.model.likelihood import Likelihood, dot
from sdprecon.model.objective import Objective
from sdprecon.solvers.defaults import Pilot, prior_weight

MOST_STRENGTH = 0.03
ROUGH = 0.02  # a tolerance beside which the subsets' noise is small
_TOLERANCE_PER_NOISE, _MOST_TOLERANCE = 0.3, 0.12


def strongest_beta(objective: Objective, pilot: Pilot) -> float:
    """Return the beta, to two digits, at which the prior has the strength `MOST_STRENGTH`."""
    sensitivity = pilot.mean(objective.likelihood.sensitivity)
    weight = max(prior_weight(objective.prior, pilot), 1e-30)
    return float(f"{MOST_STRENGTH * sensitivity / weight:.2g}")


def warm_start(likelihood: Likelihood, whole: Pilot) -> np.ndarray:
    """Return the whole study's pilot at a frame's level. A neighbour's noise would only hinder."""
    return whole.image * np.float32(_trues(likelihood) / dot(likelihood.sensitivity, whole.image))


def tolerance_for(likelihood: Likelihood, whole: Pilot) -> float:
    """Return a distance to the minimiser that is small beside a frame's own noise.

    That goes as 1 / sqrt(the trues of a voxel), if those lie as in the whole study. At the default
    beta, the distance is about a tenth of the noise.
    """
    counts = whole.image * likelihood.sensitivity
    in_voxel = whole.mean(counts) * _trues(likelihood) / counts.sum(dtype=np.float64)
    return min(_TOLERANCE_PER_NOISE / math.sqrt(in_voxel), _MOST_TOLERANCE)


def _trues(likelihood: Likelihood) -> float:
    return likelihood.uniform_level * float(likelihood.sensitivity.sum(dtype=np.float64))
