"""This module tunes a config's BSREM or SDP parameters on its data, and writes a new config."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import Request
from sdprecon.config.schema import PARAMETER_NAMES, Config
from sdprecon.datasets.reading import input_files
from sdprecon.datasets.sources import open_source
from sdprecon.errors import RunError
from sdprecon.formats.yaml_syntax import dump
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.solvers.base import Solver
from sdprecon.solvers.defaults import default_parameters
from sdprecon.solvers.sdp import Sdp, SdpParameters
from sdprecon.solvers.tuning import Best, Values, search
from sdprecon.system.outputs import check_output, write_output
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads

_DEFAULT_ALGORITHM = "sdp-p2"
_FIXED = ("j0", "j1")  # as in the paper
_log = logging.getLogger(__name__)


def tune(
    request: Request,
    out: Path | str | None = None,
    *,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Search for the parameters that give the lowest objective after the config's iterations.

    A config that holds them is written to `out`, by default NAME_tuned.yaml, and the document that
    --json prints is returned. The earlier stages run once, and each trial runs the main stage from
    their image.
    """
    request, threads = _tunable(request), choose_threads(threads)
    given = request.config.input
    source = open_source(request, threads)
    if source.beds > 1 and not given.bed:
        raise request.error(
            "input.bed",
            f"tune works on one of the {source.beds} bed positions; "
            f"choose it, as in --set input.bed={source.beds // 2 + 1}",
        )
    name = out or f"{request.name}_tuned.yaml"
    path = check_output(name, (".yaml", ".yml"), force, input_files([request]))
    if request.config.sweep:
        _log.warning(f"{request.document.where(('sweep',))}: tune leaves the sweep out")

    problem = Problem(request, source.load((given.bed or 1) - 1), threads)
    solvers, main = [make_solver(problem, step) for step in problem.stages], problem.stages[-1]
    solver = solvers[-1]
    assert isinstance(solver, Sdp)
    start = _tuned_part(main.name, solver.parameters)
    with np.errstate(all="ignore"):  # trials may diverge
        image = _run_earlier_stages(problem, solvers)
        first, best = _search(problem, solver, image, start)

    rows = [
        _row(step.name, each.parameters) if isinstance(each, Sdp) else None
        for step, each in zip(problem.stages, solvers, strict=True)
    ]
    rows[-1] = _row(main.name, solver.parameters) | best.values
    text = dump(_relative(_tuned_config(problem, rows), path.absolute().parent.resolve()))
    heading = f"# {main.name}, tuned for the lowest objective after {main.iterations} iterations.\n"
    write_output(path, (heading + text).encode())
    return {
        "file": str(path),
        "algorithm": main.name,
        "subsets": main.subsets,
        "iterations": main.iterations,
        "beta": problem.objective.beta,
        "parameters": best.values,
        "objective": best.score,
        "start": {"parameters": start, "objective": first if first < math.inf else None},
        "rounds": best.round,
        "trials": best.trials,
    }


def _tunable(request: Request) -> Request:
    main = request.config.algorithm
    if main.name is None and main.tolerance is None:
        request.document.assign(("algorithm", "name"), _DEFAULT_ALGORITHM, "tune")
        return _tunable(replace(request, config=request.document.validate(Config)))
    if main.name not in PARAMETER_NAMES:
        *others, last = sorted(PARAMETER_NAMES)
        raise request.error(
            "algorithm.name" if main.name else "algorithm.tolerance",
            f"{main.name or 'auto'} has nothing to tune; choose {', '.join(others)} or {last}",
        )
    if main.iterations == 0:
        raise request.error("algorithm.iterations", "tuning needs at least one iteration")
    return request


def _row(name: str, parameters: SdpParameters) -> Values:
    return {key: getattr(parameters, key) for key in PARAMETER_NAMES[name]}


def _tuned_part(name: str, parameters: SdpParameters) -> Values:
    return {key: value for key, value in _row(name, parameters).items() if key not in _FIXED}


def _run(
    solver: Solver, image: np.ndarray, iterations: int, advance: Callable[[], object]
) -> np.ndarray | None:
    """None after divergence."""
    state = solver.start(image)
    for _ in range(iterations):
        state = solver.iterate(state)
        if not math.isfinite(state.image.max()):
            return None
        advance()
    return state.image


def _run_earlier_stages(problem: Problem, solvers: list[Solver]) -> np.ndarray:
    image = start_image(problem)
    for n, step in enumerate(problem.stages[:-1]):
        with progress_bar(step.name, step.iterations) as advance:
            result = _run(solvers[n], image, step.iterations, advance)
        if result is None:
            raise RunError(f"{step.name} diverged in algorithm.before.{n}, which is not tuned")
        image = result
    return image


def _search(problem: Problem, solver: Sdp, image: np.ndarray, start: Values) -> tuple[float, Best]:
    """The objective with the start's values, and the search's result."""
    main, objective, likelihood = problem.stages[-1], solver.objective, problem.likelihood
    flat = likelihood.support * np.float32(likelihood.uniform_level)
    # P_t keeps a diverging image finite, and its objective has no slope worth following.
    ceiling = max(objective.value(flat), objective.value(solver.start(image).image))
    scores: dict[SdpParameters, float] = {}

    def score(values: dict[str, Any]) -> float:
        if (parameters := replace(solver.parameters, **values)) not in scores:
            trial = Sdp(objective, main.subsets, parameters)
            with progress_bar(f"trial {len(scores) + 1}", main.iterations) as advance:
                result = _run(trial, image, main.iterations, advance)
            value = math.inf if result is None else objective.value(result)
            scores[parameters] = value if value <= ceiling else math.inf
        return scores[parameters]

    _log.info(
        f"Tuning {main.name} with {main.subsets} subsets; a trial is {main.iterations} iterations"
    )
    # A row made for other data may be so unstable that a local search never leaves it.
    derived = default_parameters(main.name, objective, main.subsets, problem.pilot)
    for best in search(score, min(start, _tuned_part(main.name, derived), key=score)):
        outcome = f"objective {best.score:.2f}" if best.score < math.inf else "all diverged"
        _log.info(
            f"Round {best.round}: {best.name} = {best.values[best.name]:.3g}, "
            f"{outcome} after {len(scores)} trials"
        )
    if best.score == math.inf:
        raise RunError(
            f"{main.name} diverged in all {len(scores)} trials. "
            "Try fewer subsets, or reconstruct with --algorithm auto."
        )
    return score(start), replace(best, trials=len(scores))


def _tuned_config(problem: Problem, rows: list[Values | None]) -> dict[str, Any]:
    """Earlier stages get their own rows, or they would take the tuned one and start otherwise."""
    values = problem.config.model_dump(exclude_unset=True, exclude_none=True, exclude={"sweep"})
    if problem.config.input.data:  # the dataset describes itself
        values.pop("scanner", None)
        values["input"] = {k: v for k, v in values["input"].items() if k in ("data", "bed")}
    values.setdefault("prior", {})["beta"] = problem.objective.beta
    algorithm, main = values["algorithm"], problem.stages[-1]
    algorithm |= {"subsets": main.subsets, "iterations": main.iterations}
    stages = (*algorithm.get("before", ()), algorithm)
    for stage, step, row in zip(stages, problem.stages, rows, strict=True):
        if row:
            stage.setdefault("parameters", {}).setdefault(step.name, {})[step.subsets] = row
    return {key: values[key] for key in Config.model_fields if key in values}


def _relative(value: Any, folder: Path) -> Any:
    """The same values, with each path as seen from `folder`."""
    if isinstance(value, dict):
        return {key: _relative(item, folder) for key, item in value.items()}
    if not isinstance(value, Path):
        return value
    # The name stays: a linked header finds its data beside the link.
    target = value.parent.resolve() / value.name
    if target.parts[:2] != folder.parts[:2]:  # sharing only the root, they never move together
        return target
    path = Path(os.path.relpath(target, folder)).as_posix()
    # Without the dot, a file named `uniform` or `1` would read as a word or a number.
    return path if path.startswith(".") else f"./{path}"
