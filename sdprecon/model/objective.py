"""The penalised objective F + beta R, and its split into subsets of views."""

from dataclasses import dataclass, replace

import numpy as np

from sdprecon.model.likelihood import Likelihood
from sdprecon.model.prior import RelativeDifferencePrior
from sdprecon.model.system import subset_views


@dataclass(frozen=True, eq=False)
class Subset:
    """`share` is its fraction of the views, and so of the prior."""

    views: np.ndarray
    share: float
    sensitivity: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    """Gradients mean nothing outside `likelihood.support`, where no solver moves."""

    likelihood: Likelihood
    prior: RelativeDifferencePrior
    beta: float

    def without_tof(self) -> "Objective":
        return replace(self, likelihood=self.likelihood.without_tof())

    def subsets(self, count: int) -> list[Subset]:
        """The subset objectives add up to the whole, for any count."""
        system = self.likelihood.system
        parts = zip(
            subset_views(system.layout.views, count),
            system.subset_sensitivities(count),
            strict=True,
        )
        return [Subset(views, len(views) / system.layout.views, part) for views, part in parts]

    def value(self, image: np.ndarray) -> float:
        return self.likelihood.value(image) + self.penalty(image)

    def penalty(self, image: np.ndarray) -> float:
        return self.beta * self.prior.value(image) if self.beta else 0.0

    def subset_pull(self, image: np.ndarray, subset: Subset) -> np.ndarray:
        """The subset's sensitivity minus its gradient; an update can subtract it on the way."""
        pull = self.likelihood.ratio_backprojection(image, subset.views)
        self.add_prior_gradient(pull, image, -subset.share)
        return pull

    def subset_gradient(self, image: np.ndarray, subset: Subset) -> np.ndarray:
        pull = self.subset_pull(image, subset)
        return np.subtract(subset.sensitivity, pull, out=pull)

    def gradient(self, image: np.ndarray) -> np.ndarray:
        gradient = self.likelihood.sensitivity.copy()
        for views in self.likelihood.system.blocks:
            gradient -= self.likelihood.ratio_backprojection(image, views)
        self.add_prior_gradient(gradient, image)
        return gradient

    def add_prior_gradient(self, out: np.ndarray, image: np.ndarray, share: float = 1.0) -> None:
        if self.beta:
            self.prior.add_gradient(out, image, self.beta * share)
