"""From a config and one bed position's data to an objective on a grid."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from sdprecon.formats.dataset import Dataset
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.text import naming
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.image import Image
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.objective import Objective
from sdprecon.model.prior import PriorSettings, RelativeDifferencePrior
from sdprecon.model.support import cylinder_support, stir_support
from sdprecon.model.system import System
from sdprecon.solvers import defaults
from sdprecon.workflow.config import Request
from sdprecon.workflow.memory import check_memory
from sdprecon.workflow.plan import plan_stages
from sdprecon.workflow.regridding import on_grid
from sdprecon.workflow.truncation import warn_if_too_short

_log = logging.getLogger(__name__)


class Problem:
    """Construction reads and checks every input; the projections wait until `objective` is used."""

    def __init__(self, request: Request, dataset: Dataset, threads: int) -> None:
        self.config, self.dataset, self.threads = request.config, dataset, threads
        config, layout = request.config, dataset.measurement.layout
        self.files = list(dataset.files)
        self._like = self._read(config.image.like) if config.image.like else None
        self.grid = self._choose_grid(request)
        self.affine = dataset.placement.affine(self.grid)
        self.stages = plan_stages(request, layout)

        tables = sum(s.subsets for s in self.stages if s.name in ("auto", "svrg"))
        images = 16 + threads + sum({s.subsets for s in self.stages}) + tables
        tof = dataset.measurement.tof
        check_memory(layout, self.grid, len(tof.bins) if tof else 0, images, "The reconstruction")

        self._refuse_unseen_grid(request)
        self._support = self._choose_support(request)
        self._kappa = self._given(config.prior.kappa, dataset.kappa, "kappa")
        self.given_start = self._given(config.algorithm.start, dataset.start, "the start image")
        self.given_reference = self._given(
            config.output.reference, dataset.reference, "the reference"
        )
        self.truth = self._given(None, dataset.truth, "the truth")
        self.rois = {
            name: mask.resampled(self.grid.shape, self.affine).data > 0.5
            for name, mask in dataset.rois.items()
        }
        if self._kappa is not None and self._kappa.min() < 0:
            raise request.error("prior.kappa", "the weights must not be negative")
        if self.given_start is not None and not (self.given_start[self._support] > 0).any():
            raise request.error("algorithm.start", "the image has no positive voxel in the support")
        if self.given_reference is not None and not self.given_reference.any():
            raise request.error("output.reference", "the image is zero everywhere")
        for doubt in dataset.doubts:
            _log.warning(doubt)
        warn_if_too_short(dataset, self.grid)

    def _read(self, path: Path) -> Image:
        self.files += image_files(path)
        return read_image(path, self.dataset.placement)

    def _given(
        self, setting: str | Path | None, default: Image | None, what: str
    ) -> np.ndarray | None:
        if isinstance(setting, Path):
            return on_grid(self._read(setting), self.grid.shape, self.affine, setting)
        if setting is None and default is not None:
            return on_grid(default, self.grid.shape, self.affine, what.capitalize())
        return None

    def _choose_grid(self, request: Request) -> Grid:
        layout = self.dataset.measurement.layout
        if self._like is None:
            with naming(request.document.name):
                return self.config.image.grid(layout, self.dataset.grid)
        with naming(self.config.image.like):
            grid = self._like.grid(self.dataset.placement)
        if layout.scanner.rings == 1 and grid.shape[2] > 1:
            raise request.error("image.like", f"one ring gives one slice, not {grid.shape[2]}")
        return grid

    def _refuse_unseen_grid(self, request: Request) -> None:
        layout, grid = self.dataset.measurement.layout, self.grid
        scanner = layout.scanner
        length_mm = scanner.rings * scanner.ring_pitch_mm + grid.shape[2] * grid.voxel_mm[2]
        beyond = scanner.rings > 1 and abs(grid.centre_mm[2]) >= length_mm / 2
        if beyond or grid.radius_mm().min() > layout.field_radius_mm():
            raise request.error(
                "image.like" if self._like else "image",
                "the grid lies outside the scanner's field of view: its centre is "
                f"{np.linalg.norm(grid.centre_mm):.0f} mm from the scanner's",
            )

    def _choose_support(self, request: Request) -> np.ndarray:
        setting = self.config.model.support
        if (mask := self._given(setting, None, "the support")) is not None:
            support = mask > 0.5 * mask.max()
        elif setting == "full":
            support = np.ones(self.grid.shape, bool)
        elif self.dataset.petric:
            support = stir_support(self.grid)
        else:
            support = cylinder_support(self.dataset.measurement.layout, self.grid)
        if not support.any():
            raise request.error("model.support", "it holds no voxel that the scanner sees")
        return support

    @cached_property
    def likelihood(self) -> Likelihood:
        measurement = self.dataset.measurement
        if self.dataset.voxel_units:
            measurement = replace(
                measurement, factors=measurement.factors / np.float32(self.grid.voxel_mm[0])
            )
        system = System(
            measurement, self.grid, self._support, self.config.model.psf_fwhm_mm, self.threads
        )
        return Likelihood(measurement, system, self._support, self.stages[0].subsets)

    @cached_property
    def _unweighted(self) -> Objective:
        """The objective before the data has had its say on kappa and beta."""
        prior, petric = self.config.prior, self.dataset.petric
        epsilon = (
            petric.epsilon if petric else defaults.EPSILON_PER_LEVEL * self.likelihood.uniform_level
        )
        settings = PriorSettings(
            prior.gamma,
            epsilon if prior.epsilon is None else prior.epsilon,
            prior.convention or ("stir" if petric else "paper"),
            self._kappa,
        )
        return Objective(self.likelihood, self._prior(settings), 0.0)

    def _prior(self, settings: PriorSettings) -> RelativeDifferencePrior:
        return RelativeDifferencePrior(self.grid, settings, self.likelihood.support, self.threads)

    @cached_property
    def pilot(self) -> defaults.Pilot:
        objective = self._unweighted if self.stages[0].tof else self._unweighted.without_tof()
        return defaults.run_pilot(objective, self.stages[0].subsets)

    @cached_property
    def objective(self) -> Objective:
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

    def start_image(self) -> np.ndarray:
        """OSEM starts flat unless told otherwise; auto and svrg never do."""
        setting, first, support = (
            self.config.algorithm.start,
            self.stages[0].name,
            self.likelihood.support,
        )
        if setting is None and first == "osem":
            setting = "ones" if self.dataset.voxel_units else "uniform"
        elif self.given_start is not None:
            return np.maximum(self.given_start, 0) * support
        if setting in (None, "osem") or first in ("auto", "svrg"):
            return self.pilot.image
        return support * np.float32(1 if setting == "ones" else self.likelihood.uniform_level)

    def image(self, values: np.ndarray, unit: str | None = None) -> Image:
        """Values on this grid as an image, in the axis order of `image.like` if that was given."""
        image = Image(values, self.affine, self.dataset.unit if unit is None else unit)
        return image.turned_like(self._like.affine) if self._like else image
