"""Makes the solver of each stage, and the image that the first one starts from."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdprecon.config.schema import PARAMETER_NAMES
from sdprecon.errors import RunError
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.stages import PlannedStage, stage_key
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.base import Solver
from sdprecon.solvers.defaults import SDP_VARIANTS, T_PER_LEVEL, default_parameters
from sdprecon.solvers.osem import Osem
from sdprecon.solvers.sdp import Sdp, SdpParameters
from sdprecon.solvers.svrg import Svrg
from sdprecon.system.progress import progress_bar

_OPTIONAL = {"delta2", "j0", "j1"}


def make_solver(problem: Problem, stage: PlannedStage) -> Solver:
    """Return the solver for one stage, on the problem's objective with or without its TOF."""
    objective = problem.objective if stage.tof else problem.objective.without_tof()
    seed = problem.config.algorithm.seed
    if stage.name == "osem":
        return Osem(objective, stage.subsets)
    if stage.name == "svrg":
        return Svrg(objective, stage.subsets, seed)
    if stage.name == "auto":
        return Auto(objective, None if stage.by_counts else stage.subsets, stage.rough)
    return Sdp(objective, stage.subsets, sdp_parameters(problem, stage))


def run_stages(problem: Problem, stages: Sequence[PlannedStage], image: np.ndarray) -> np.ndarray:
    """Run the first few stages of a plan from `image`, with no log, and return their last image."""
    for n, stage in enumerate(stages):
        solver = make_solver(problem, stage)
        state = solver.start(image)
        with progress_bar(stage.name, stage.iterations) as advance:
            for _ in range(stage.iterations):
                state = solver.iterate(state)
                if not math.isfinite(state.image.max()):
                    raise RunError(f"{stage.name} diverged in {stage_key(n, len(problem.stages))}")
                advance()
        image = state.image
    return image


def sdp_parameters(problem: Problem, stage: PlannedStage) -> SdpParameters:
    """Return the parameters of a BSREM or SDP stage.

    They come from the config's row for that algorithm and number of subsets, and what the row
    leaves out is derived from the data. `delta2` defaults to the row's `delta1`.
    """
    main, given = problem.config.algorithm, stage.row.model_dump(exclude_none=True)
    if "delta1" in given:
        given.setdefault("delta2", given["delta1"])
    t = main.t or T_PER_LEVEL * problem.objective.likelihood.uniform_level
    given |= {"t": t, "upper": main.upper or math.inf}
    if given.keys() >= set(PARAMETER_NAMES[stage.name]) - _OPTIONAL:
        return SdpParameters(*SDP_VARIANTS[stage.name], **given)
    if not stage.has_row:
        logging.getLogger(__name__).warning(
            f"The config has no row for {stage.name} with {stage.subsets} subsets; "
            "its parameters are derived from the data"
        )
    return replace(
        default_parameters(stage.name, problem.objective, stage.subsets, problem.pilot), **given
    )


def start_image(problem: Problem) -> np.ndarray:
    """Return the (x, y, z) image that the first stage starts from, zero outside the support.

    If `algorithm.start` is not set, OSEM starts from a flat image, and the other solvers from the
    dataset's start image or else the pilot. A given image has its negative values set to 0. auto
    and svrg never take the flat "ones" or "uniform", and start from the pilot instead.
    """
    setting, first = problem.config.algorithm.start, problem.stages[0].name
    likelihood = problem.likelihood
    if setting is None and first == "osem" and "algorithm.start" not in problem.in_memory:
        setting = "ones" if problem.dataset.voxel_units else "uniform"
    elif problem.images.start is not None:
        return np.maximum(problem.images.start, 0) * likelihood.support
    if setting in (None, "osem") or first in ("auto", "svrg"):
        return problem.pilot.image
    return likelihood.support * np.float32(1 if setting == "ones" else likelihood.uniform_level)
