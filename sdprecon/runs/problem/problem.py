"""This module builds the objective that a config asks for, on one bed position's data."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from sdprecon.config.request import Request
from sdprecon.datasets.dataset import Dataset
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.memory import check_memory
from sdprecon.model.objective import Objective
from sdprecon.model.prior import PriorSettings, RelativeDifferencePrior
from sdprecon.model.system import System
from sdprecon.runs.problem.frame import choose_frame, refuse_unseen_grid, warn_if_too_short
from sdprecon.runs.problem.given import read_given
from sdprecon.runs.problem.stages import images_held, plan_stages
from sdprecon.solvers import defaults

_log = logging.getLogger(__name__)


class Problem:
    """All that defines one reconstruction: its frame, stages, given images and objective.

    Making one reads and checks every input. Nothing is projected until `likelihood` is first used,
    which `pilot` and `objective` also do, so that bad input is refused before any long work.
    """

    def __init__(self, request: Request, dataset: Dataset, threads: int) -> None:
        self.config, self.dataset, self.threads = request.config, dataset, threads
        layout, tof = dataset.measurement.layout, dataset.measurement.tof
        self.frame = choose_frame(request, layout, dataset.placement, dataset.grid)
        self.grid = self.frame.grid
        self.stages = plan_stages(request, layout)
        images = images_held(self.stages, threads)
        check_memory(layout, self.grid, len(tof.bins) if tof else 0, images, "The reconstruction")
        refuse_unseen_grid(request, dataset, self.grid)
        self.given = read_given(request, dataset, self.frame)
        for doubt in dataset.doubts:
            _log.warning(doubt)
        warn_if_too_short(dataset, self.grid)

    @cached_property
    def likelihood(self) -> Likelihood:
        """The Poisson likelihood of the counts, with line integrals in mm."""
        data, support = self.dataset.measurement, self.given.support
        if self.dataset.voxel_units:
            data = replace(data, factors=data.factors / np.float32(self.grid.voxel_mm[0]))
        system = System(data, self.grid, support, self.config.model.psf_fwhm_mm, self.threads)
        return Likelihood(data, system, support, self.stages[0].subsets)

    @cached_property
    def _unweighted(self) -> Objective:
        """The objective with beta 0 and no computed kappa: enough for the pilot that gives both."""
        prior, petric = self.config.prior, self.dataset.petric
        epsilon = (
            petric.epsilon if petric else defaults.EPSILON_PER_LEVEL * self.likelihood.uniform_level
        )
        settings = PriorSettings(
            prior.gamma,
            epsilon if prior.epsilon is None else prior.epsilon,
            prior.convention or ("stir" if petric else "paper"),
            self.given.kappa,
        )
        return Objective(self.likelihood, self._prior(settings), 0.0)

    def _prior(self, settings: PriorSettings) -> RelativeDifferencePrior:
        return RelativeDifferencePrior(self.grid, settings, self.likelihood.support, self.threads)

    @cached_property
    def pilot(self) -> defaults.Pilot:
        """A quick, smooth image, from which the settings that the config leaves out are derived."""
        objective = self._unweighted if self.stages[0].tof else self._unweighted.without_tof()
        return defaults.run_pilot(objective, self.stages[0].subsets)

    @cached_property
    def objective(self) -> Objective:
        """The function to minimise: the negative log-likelihood plus beta times the prior.

        Beta is the config's, or else a PETRIC dataset's. Failing those it is derived from the data,
        or is 0 if every stage is OSEM. Kappa is derived from the data if the config says
        "computed".
        """
        objective, prior, petric = self._unweighted, self.config.prior, self.dataset.petric
        if prior.kappa == "computed":
            kappa = defaults.data_kappa(self.likelihood, self.pilot)
            objective = replace(
                objective, prior=self._prior(replace(objective.prior.settings, kappa=kappa))
            )
        beta = petric.beta if petric and prior.beta is None else prior.beta
        if beta is None and all(stage.name == "osem" for stage in self.stages):
            beta = 0.0
        if beta is None:
            beta = defaults.default_beta(objective, self.pilot)
            _log.info(f"beta = {beta:g}, derived from the data; --beta changes it")
        return replace(objective, beta=beta)
