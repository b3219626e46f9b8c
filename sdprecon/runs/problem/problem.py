"""Builds the objective that a config asks for, on one bed position's data."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from sdprecon.config.request import Request
from sdprecon.datasets.dataset import TIME_FRAME, Dataset
from sdprecon.errors import naming
from sdprecon.model.lazy import SparseSinogram
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.measurement import Measurement, with_scaled_factors
from sdprecon.model.memory import check_memory
from sdprecon.model.objective import Objective, make_likelihood
from sdprecon.model.prior import PriorSettings, RelativeDifferencePrior
from sdprecon.model.system import subset_views
from sdprecon.runs.problem.image_space import (
    choose_image_space,
    refuse_unseen_grid,
    warn_if_too_short,
)
from sdprecon.runs.problem.input_images import read_input_images
from sdprecon.runs.problem.resolved_prior import FIRST_DERIVATION, ResolvedPrior
from sdprecon.runs.problem.stages import images_held, plan_stages
from sdprecon.solvers import defaults, frames, noise
from sdprecon.system.progress import progress_bar

_OTHER_SCALE = 1.8  # a factor on the image; other randoms or scatter change it by less
_log = logging.getLogger(__name__)


class Problem:
    """All that defines one reconstruction: its grid, stages, given images and objective.

    Making one reads and checks every input. Nothing is projected until `likelihood` is first used,
    which `pilot` and `objective` also do, so that bad input is refused before any long work.
    `resolved` holds what a run that is being continued has already derived. `arrays` has images
    that stand in for files, by their config keys, each in the shape of the run's own image.
    """

    def __init__(
        self,
        request: Request,
        dataset: Dataset,
        threads: int,
        resolved: ResolvedPrior | None = None,
        arrays: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.config, self.dataset, self.threads = request.config, dataset, threads
        self._request, self._resolved = request, resolved or ResolvedPrior()
        self._pilots: dict[tuple[int, bool], defaults.Pilot] = {}
        layout, tof = dataset.measurement.layout, dataset.measurement.tof
        self.space = choose_image_space(request, layout, dataset.placement, dataset.grid)
        self.grid = self.space.grid
        self.stages = plan_stages(request, layout)
        if tof and tof.factors and not all(stage.tof for stage in self.stages):
            raise request.error("algorithm", "tof: false needs factors that all TOF bins share")
        if self.config.prior.noise and self.stages[-1].name == "osem":
            raise request.error("prior.noise", "osem has no prior, so its noise cannot be chosen")
        images = images_held(self.stages, threads, layout.views if self._derives() else None)
        copies = sum(stage.name == "auto" for stage in self.stages)
        if self.config.prior.noise and self._known_beta() is None:
            images, copies = images + noise.IMAGES, max(copies, noise.COPIES)
        listed = isinstance(dataset.measurement.counts, SparseSinogram)
        bins = len(tof.bins) if tof else 0
        check_memory(layout, self.grid, bins, images, "The reconstruction", copies, listed)
        refuse_unseen_grid(request, dataset, self.grid)
        self.in_memory = {key: self.space.given(key, each) for key, each in (arrays or {}).items()}
        self.images = read_input_images(request, dataset, self.space, self.in_memory)
        for doubt in dataset.doubts:
            _log.warning(doubt)
        warn_if_too_short(dataset, self.grid)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The Poisson likelihood of the counts, with line integrals in mm."""
        data, support = self.dataset.measurement, self.images.support
        if self.dataset.voxel_units:
            data = with_scaled_factors(data, self.grid.voxel_mm[0], self.threads)
        first = self.stages[0]
        subsets = subset_views(data.layout.views, first.subsets)
        # auto itself needs no sensitivity of a subset.
        wanted = defaults.pilots_share(subsets) if first.name == "auto" else subsets
        widths = self.config.model.psf_fwhm_mm
        likelihood = make_likelihood(data, self.grid, support, widths, self.threads, wanted)
        if missed := likelihood.missed_counts:
            _log.warning(
                f"Ignoring {missed:,.6g} counts ({missed / (missed + likelihood.counts):.2%}) in "
                "bins that have no background, and miss the image"
            )
        return likelihood

    @cached_property
    def _unweighted(self) -> Objective:
        """The objective with beta 0 and no computed kappa: enough for the pilot that gives both."""
        prior, petric = self.config.prior, self.dataset.petric
        epsilon = prior.epsilon if self._resolved.epsilon is None else self._resolved.epsilon
        if epsilon is None:
            level = self.likelihood.uniform_level
            epsilon = petric.epsilon if petric else defaults.EPSILON_PER_LEVEL * level
        return Objective(self.likelihood, self._prior(self.prior_settings(epsilon)), 0.0)

    def prior_settings(self, epsilon: float) -> PriorSettings:
        """Give the prior's settings, with any kappa that was given as an image."""
        prior = self.config.prior
        convention = prior.convention or ("stir" if self.dataset.petric else "paper")
        return PriorSettings(prior.gamma, epsilon, convention, self.images.kappa)

    def _prior(self, settings: PriorSettings) -> RelativeDifferencePrior:
        return RelativeDifferencePrior(self.grid, settings, self.likelihood.support, self.threads)

    def _pilot(self, subsets: int, tof: bool) -> defaults.Pilot:
        key = subsets, tof and self.likelihood.uses_tof
        if key not in self._pilots:
            objective = self._unweighted if tof else self._unweighted.without_tof()
            self._pilots[key] = defaults.run_pilot(objective, subsets)
        return self._pilots[key]

    @property
    def pilot(self) -> defaults.Pilot:
        """A quick, smooth OSEM image. It starts the first stage, and sets its default steps."""
        first = self.stages[0]
        tof = self.dataset.measurement.tof
        # auto soon forgets its start, so it does without TOF unless beta or kappa needs that.
        quick = first.name == "auto" and not (self._derives() or (tof and tof.factors))
        return self._pilot(first.subsets, first.tof and not quick)

    @property
    def standard_pilot(self) -> defaults.Pilot:
        """The pilot of a default run. The objective comes from it, so no stage can change that."""
        return self._pilot(defaults.default_subsets(self.likelihood.system.layout.views), True)

    def drop_prior_of_other_scale(self) -> bool:
        """Forget a continued run's beta and epsilon if its images had another scale, and say so.

        A derived epsilon is a fixed share of the image's level, so it shows that.
        """
        before = self._resolved.epsilon
        if not before or self.config.prior.epsilon is not None or self.dataset.petric:
            return False
        now = defaults.EPSILON_PER_LEVEL * self.likelihood.uniform_level
        if max(now / before, before / now) < _OTHER_SCALE:
            return False
        self._resolved = ResolvedPrior()
        return True

    def _known_beta(self) -> float | None:
        """Beta, unless it must be derived from the data."""
        if self.config.prior.noise:
            return self._resolved.beta
        petric = self.dataset.petric
        unused = 0.0 if all(stage.name == "osem" for stage in self.stages) else None
        sources = self._resolved.beta, self.config.prior.beta, petric.beta if petric else unused
        return next((beta for beta in sources if beta is not None), unused)

    def _derives(self) -> bool:
        """Whether the objective may need the standard pilot."""
        return self._known_beta() is None or self.config.prior.kappa == "computed"

    @cached_property
    def objective(self) -> Objective:
        """The function to minimise: the negative log-likelihood plus beta times the prior.

        Beta is the config's or gives the config's noise, or else is a PETRIC dataset's. Failing
        those it is derived from the data, or is 0 if every stage is OSEM. Kappa is derived from the
        data if the config says "computed", and then leaves a derived beta as it is. Both depend on
        the data and the model alone.
        """
        objective, kappa, beta = self._unweighted, self._resolved.kappa, self._known_beta()
        first = self._resolved.derivation == FIRST_DERIVATION
        if self.config.prior.kappa == "computed":
            if kappa is None and first:
                kappa = defaults.first_kappa(self.likelihood, self.pilot)
            elif kappa is None:
                kappa = defaults.data_kappa(self.likelihood, self.standard_pilot)
            objective = replace(
                objective, prior=self._prior(replace(objective.prior.settings, kappa=kappa))
            )
        if beta is None and self.config.prior.noise:
            beta = self._beta_for_noise(objective, self.config.prior.noise)
        elif beta is None:
            basis = (objective, self.pilot) if first else (self._unweighted, self.standard_pilot)
            beta = defaults.default_beta(*basis)
            if self.dataset.provenance.get(TIME_FRAME):
                beta = min(beta, frames.strongest_beta(*basis))
            _log.info(f"beta = {beta:g}, derived from the data; --beta changes it")
        return replace(objective, beta=beta)

    def _beta_for_noise(self, objective: Objective, wanted: float) -> float:
        pilot = self.standard_pilot
        objective = replace(objective, beta=defaults.default_beta(self._unweighted, pilot))
        if not self.stages[-1].tof:
            objective = objective.without_tof()
        key = self._request.document.where(("prior", "noise"))
        with naming(key), progress_bar("beta", None) as advance:
            beta = noise.beta_for_noise(objective, pilot.image, wanted, advance)
        _log.info(f"beta = {beta:g} gives a noise of {wanted:g} in the body")
        return beta

    def for_frame(self, data: Measurement, share: float) -> Problem:
        """Give the problem of a time frame whose factors are this `share` of these.

        Its beta is the same share of this one's, so the prior is as strong against its counts. It
        uses this problem's sensitivity and tables, so solve one frame at a time.
        """
        whole, frame = self.objective, copy.copy(self)
        frame.dataset, frame._pilots = replace(self.dataset, measurement=data), {}
        frame.images = replace(self.images, reference=None, truth=None, rois={})
        frame.likelihood = likelihood = self.likelihood.for_frame(data, share)
        frame._unweighted = replace(self._unweighted, likelihood=likelihood)
        frame.objective = replace(whole, likelihood=likelihood, beta=whole.beta * share)
        return frame

    @property
    def derived(self) -> ResolvedPrior:
        """What a checkpoint must hold for a later run to have this same objective."""
        prior = self.objective.prior.settings
        kappa = prior.kappa if self.config.prior.kappa == "computed" else None
        return ResolvedPrior(self._resolved.derivation, self.objective.beta, prior.epsilon, kappa)
