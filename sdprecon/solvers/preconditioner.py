"""A diagonal bound on the objective's curvature, whose inverse makes 1 a natural step."""

import numpy as np

from sdprecon.model.objective import Objective

_LEAST = 1e-3  # of the uniform image: no voxel freezes at zero
_PRIOR = 2.0


class Preconditioner:
    """P = 1 / (A^T 1 / (f + offset) + 2 beta diag(Hessian of R)), and 0 off the support.

    The offset is the uniform image that would give as many counts as the background does. A
    background flattens the likelihood where the image is dark, so steps can be longer there.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, likelihood = objective, objective.likelihood
        background = likelihood.measurement.background.sum(dtype=np.float64)
        self._least = np.float32(_LEAST * likelihood.uniform_level)
        self.offset = float(self._least + background / likelihood.sensitivity.sum(dtype=np.float64))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        objective, likelihood = self._objective, self._objective.likelihood
        curvature = likelihood.sensitivity / (image + np.float32(self.offset))
        if objective.beta:
            # The Hessian's rows sum to twice its diagonal in magnitude.
            hessian = objective.prior.hessian_diagonal(image + self._least)
            curvature += np.float32(_PRIOR * objective.beta) * hessian
        return np.divide(1, curvature, out=np.zeros_like(image), where=likelihood.support)
