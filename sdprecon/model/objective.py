"""The objective Phi(f) = F(f) + beta R(f) that solvers minimise, and its split into subsets.

F is the negative log-likelihood and R is the prior. Subset i has the objective Phi_i = F_i +
share_i beta R, where F_i is the likelihood's term for its views.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.geometry.grid import Grid, Triple
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.listmode.likelihood import ListModeLikelihood, ListModeSystem
from sdprecon.model.measurement import Measurement
from sdprecon.model.prior import RelativeDifferencePrior
from sdprecon.model.system import System, subset_views


def make_likelihood(
    data: Measurement,
    grid: Grid,
    support: np.ndarray,
    psf_fwhm_mm: float | Triple = 0.0,
    threads: int = 1,
    subsets: Sequence[np.ndarray] = (),
) -> Likelihood:
    """Return the likelihood of a sinogram or of a list of events. Both have one interface."""
    if data.events:
        event_system = ListModeSystem(data, grid, support, psf_fwhm_mm, threads)
        return ListModeLikelihood(data, event_system, support, subsets)
    system = System(data, grid, support, psf_fwhm_mm, threads)
    return Likelihood(data, system, support, subsets)


@dataclass(frozen=True, eq=False)
class Subset:
    """A subset of the views, with its share of the prior and its sensitivity image A_i^T 1.

    `share` is its fraction of the views, and it takes the same fraction of the prior.
    """

    views: np.ndarray
    share: float
    sensitivity: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    """The function Phi(f) = F(f) + beta R(f) of a float32 (x, y, z) image f.

    Gradients point uphill and have the image's shape. Their values mean nothing outside
    `likelihood.support`, where no solver changes the image.
    """

    likelihood: Likelihood
    prior: RelativeDifferencePrior
    beta: float

    def without_tof(self) -> Objective:
        """Return the same objective for the counts summed over their TOF bins."""
        return replace(self, likelihood=self.likelihood.without_tof())

    def subsets(self, count: int | list[np.ndarray]) -> list[Subset]:
        """Split the views into `count` subsets, of which subset i holds views i, i + count, ...

        The subset objectives add up to the whole even if `count` does not divide the views. A list
        in its place gives the views of each subset.
        """
        system = self.likelihood.system
        groups = count if isinstance(count, list) else subset_views(system.layout.views, count)
        parts = zip(groups, system.sensitivities(groups), strict=True)
        return [Subset(views, len(views) / system.layout.views, part) for views, part in parts]

    def value(self, image: np.ndarray) -> float:
        """Return Phi(image), which costs one forward projection of all views."""
        return self.likelihood.value(image) + self.penalty(image)

    def penalty(self, image: np.ndarray) -> float:
        """Return the prior's term, beta R(image)."""
        return self.beta * self.prior.value(image) if self.beta else 0.0

    def subset_em_numerator(self, image: np.ndarray, subset: Subset) -> np.ndarray:
        """Return the subset's sensitivity minus the gradient of Phi_i.

            A_i^T (counts / mean) - share x beta x grad R

        With beta 0 this is the numerator of the EM update. An update kernel can subtract it from
        the sensitivity as it goes, which saves a pass over the image.
        """
        em_numerator = self.likelihood.ratio_backprojection(image, subset.views)
        self.add_prior_gradient(em_numerator, image, -subset.share)
        return em_numerator

    def subset_gradient(self, image: np.ndarray, subset: Subset) -> np.ndarray:
        """Return the gradient of Phi_i. Those of all subsets add up to the whole gradient."""
        em_numerator = self.subset_em_numerator(image, subset)
        return np.subtract(subset.sensitivity, em_numerator, out=em_numerator)

    def gradient(self, image: np.ndarray) -> np.ndarray:
        """Return the gradient of Phi, which is A^T (1 - counts / mean) + beta grad R."""
        gradient = self.likelihood.sensitivity.copy()
        for views in self.likelihood.system.blocks:
            gradient -= self.likelihood.ratio_backprojection(image, views)
        self.add_prior_gradient(gradient, image)
        return gradient

    def add_prior_gradient(self, out: np.ndarray, image: np.ndarray, share: float = 1.0) -> None:
        """Add share x beta x grad R(image) to `out`, in place."""
        if self.beta:
            self.prior.add_gradient(out, image, self.beta * share)
