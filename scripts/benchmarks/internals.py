"""Everything that the benchmarks take from sdprecon beyond its public API, and from its tests."""

# ruff: noqa: F401

import runpy
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from benchmarks.bench import Settings
from sdprecon.config.request import as_changes
from sdprecon.config.scanner import ScannerSection
from sdprecon.config.schema import Parameters
from sdprecon.corrections.randoms import randoms_from_singles
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.evaluation.fit.picture import fit_png
from sdprecon.formats.images import read_image, write_image
from sdprecon.formats.interfile.header import header_text
from sdprecon.formats.interfile.layout import layout_lines, read_sinogram_header
from sdprecon.formats.interfile.sinogram import open_sinogram, write_sinogram
from sdprecon.geometry.crystals import crystals_from
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import FWHM_PER_SIGMA, MM_PER_PS
from sdprecon.model.listmode.detection import Detection
from sdprecon.model.listmode.sensitivity import backproject_factors, lines_needed
from sdprecon.projection.cylinder.tof import PositionSampler, TofProjector
from sdprecon.projection.listmode.ray_projector import RayProjector
from sdprecon.projection.tof_bins import TofBins
from sdprecon.projection.tof_response import SIGMAS, bin_centres_mm
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, sdp_parameters, start_image
from sdprecon.runs.problem.stages import PlannedStage
from sdprecon.runs.verdict import judge
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.converged import converge
from sdprecon.solvers.distance import relative_change, relative_changes
from sdprecon.solvers.sdp import Sdp
from sdprecon.solvers.svrg import svrg_subsets
from sdprecon.solvers.tuning import TOLERANCE, Values, search
from sdprecon.system.caches import cache_folder


def load_problem(
    config: str | Path | None, settings: Settings, threads: int = 1, data: Path | None = None
) -> Problem:
    """Read or simulate the data of a config, and set up its problem."""
    request = load_request(config, data, as_changes(settings))
    return Problem(request, Source(request, threads).load(), threads)


def solve_problem(problem: Problem) -> np.ndarray:
    """The image of a run that writes no file."""
    return Loop(problem, Checkpoint({}, problem.threads)).run(None)[0].image


def configured_row(config: str, algorithm: str, subsets: int) -> Values:
    """The parameters that a bundled config has for an algorithm."""
    rows = load_request(config).config.algorithm.parameters
    return rows[algorithm][subsets].model_dump(exclude_none=True)


def layout_of(scanner: Settings) -> Layout:
    return ScannerSection.model_validate(scanner).layout()


def grid_of(scanner: Settings, image: Settings) -> Grid:
    settings = {"scanner": scanner, "image": image}
    request = load_request("acr.yaml", None, as_changes(settings))
    return request.config.image.grid(layout_of(scanner))


@cache
def from_tests(file: str) -> SimpleNamespace:
    """The names in a file of the tests, where the two share an independent truth."""
    folder = Path(__file__).parents[2] / "tests"
    sys.path.append(str(folder))  # they import one another
    return SimpleNamespace(**runpy.run_path(str(folder / file)))
