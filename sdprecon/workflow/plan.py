"""The stages of a run, with every default filled in, and the solver of each."""

import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from sdprecon.geometry.layout import Layout
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.base import Solver
from sdprecon.solvers.defaults import SDP_VARIANTS, T_PER_LEVEL, default_parameters, default_subsets
from sdprecon.solvers.osem import Osem
from sdprecon.solvers.sdp import Sdp, SdpParameters
from sdprecon.solvers.svrg import Svrg, svrg_subsets
from sdprecon.workflow.config import Request
from sdprecon.workflow.schema import PARAMETER_NAMES, AlgorithmSection, Parameters, Stage

if TYPE_CHECKING:
    from sdprecon.workflow.problem import Problem

DEFAULT_TOLERANCE = 0.003
_MOST_ITERATIONS = 300  # when only a tolerance is given
_OPTIONAL = {"delta2", "j0", "j1"}


@dataclass(frozen=True)
class Step:
    """One stage. `listed` is false where the config has rows, but none for this stage."""

    name: str
    subsets: int
    iterations: int
    tolerance: float | None
    tof: bool
    row: Parameters
    listed: bool


def plan_stages(request: Request, layout: Layout) -> list[Step]:
    """The main stage comes last."""
    main = request.config.algorithm
    keys = [*(f"algorithm.before.{n}" for n in range(len(main.before))), "algorithm"]
    steps = [_resolve(stage, main, layout) for stage in (*main.before, main)]
    for key, step in zip(keys, steps, strict=True):
        if step.subsets > layout.views:
            raise request.error(
                f"{key}.subsets", f"{step.subsets} is more than the {layout.views} views"
            )
    return steps


def _resolve(stage: Stage, main: AlgorithmSection, layout: Layout) -> Step:
    name = stage.name or main.name or "auto"
    subsets = stage.subsets or main.subsets
    subsets = subsets or (svrg_subsets if name == "svrg" else default_subsets)(layout.views)
    tolerance, iterations = main.tolerance if stage is main else None, stage.iterations
    if iterations is None and name == "auto":
        tolerance, iterations = tolerance or DEFAULT_TOLERANCE, _MOST_ITERATIONS
    elif iterations is None:
        iterations = 3 if name == "osem" else 25
    tables = {**main.parameters, **stage.parameters}
    row = next((rows.get(subsets) for key, rows in tables.items() if key == name), None)
    listed = row is not None or not tables
    return Step(name, subsets, iterations, tolerance, stage.tof, row or Parameters(), listed)


def make_solver(problem: "Problem", step: Step) -> Solver:
    objective = problem.objective if step.tof else problem.objective.without_tof()
    seed = problem.config.algorithm.seed
    if step.name == "osem":
        return Osem(objective, step.subsets)
    if step.name == "svrg":
        return Svrg(objective, step.subsets, seed)
    if step.name == "auto":
        return Auto(objective, step.subsets)
    return Sdp(objective, step.subsets, sdp_parameters(problem, step))


def sdp_parameters(problem: "Problem", step: Step) -> SdpParameters:
    """The config's row; the data supplies what it leaves out."""
    main, given = problem.config.algorithm, step.row.model_dump(exclude_none=True)
    if "delta1" in given:
        given.setdefault("delta2", given["delta1"])
    t = main.t or T_PER_LEVEL * problem.objective.likelihood.uniform_level
    given |= {"t": t, "upper": main.upper or math.inf}
    if given.keys() >= set(PARAMETER_NAMES[step.name]) - _OPTIONAL:
        return SdpParameters(*SDP_VARIANTS[step.name], **given)
    if not step.listed:
        logging.getLogger(__name__).warning(
            f"The config has no row for {step.name} with {step.subsets} subsets; "
            "its parameters are derived from the data"
        )
    return replace(
        default_parameters(step.name, problem.objective, step.subsets, problem.pilot), **given
    )
