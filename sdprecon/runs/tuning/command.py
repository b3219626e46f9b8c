"""This module runs `tune`: it checks the request, searches, and writes the new config."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import Request
from sdprecon.config.schema import PARAMETER_NAMES
from sdprecon.datasets.description import request_of
from sdprecon.datasets.named_files import input_files
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError, RunError, quoted
from sdprecon.formats.yaml_syntax import dump
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, run_stages, start_image
from sdprecon.runs.problem.stages import plan_stages
from sdprecon.runs.tuning.journal import Journal
from sdprecon.runs.tuning.tuned_config import tuned_config
from sdprecon.solvers.defaults import default_parameters
from sdprecon.solvers.sdp import Sdp, SdpParameters
from sdprecon.solvers.trials import Trial, TrialRunner
from sdprecon.solvers.tuning import TOLERANCE, Best, Values, search
from sdprecon.system.outputs import check_output, write_output
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads

_DEFAULT_ALGORITHM, _BASELINE = "sdp-p2", "bsrem"
_FIXED = ("j0", "j1")  # as in the paper
_log = logging.getLogger(__name__)


def tune(
    request: Request,
    out: Path | str | None = None,
    *,
    target: float | str | None = None,
    precision: float = TOLERANCE,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Search for the parameters that give the lowest objective after the config's iterations.

    With a `target`, search instead for those that reach it in the fewest iterations. It is an
    objective, or "bsrem" for the one at which the same config ends with that algorithm. Each
    parameter is found to within the relative `precision`.

    A config that holds them is written to `out`, by default NAME_tuned.yaml, and the document that
    --json prints is returned. The earlier stages run once, and each trial runs the main stage from
    their image. A search that was stopped goes on after its last whole trial.
    """
    request, threads, target = _tunable(request), choose_threads(threads), _checked(target)
    if not 0.01 <= precision <= 0.5:
        raise InputError(f"--precision: must lie from 0.01 to 0.5, not {precision:g}")
    given = request.config.input
    source = Source(request, threads)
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

    problem = Problem(request, source.load(), threads)
    journal = Journal(path, problem, target)
    solvers, main = [make_solver(problem, step) for step in problem.stages], problem.stages[-1]
    solver = solvers[-1]
    assert isinstance(solver, Sdp)
    start = _tuned_part(main.name, solver.parameters)
    with np.errstate(all="ignore"):  # trials may diverge
        if journal.target is None:
            journal.target = _baseline(request, problem) if isinstance(target, str) else target
        image = run_stages(problem, problem.stages[:-1], start_image(problem))
        best = _search(problem, solver, image, start, journal, precision)

    rows = [
        _row(step.name, each.parameters) if isinstance(each, Sdp) else None
        for step, each in zip(problem.stages, solvers, strict=True)
    ]
    rows[-1] = _row(main.name, solver.parameters) | best.values
    aim = f"the lowest objective after {main.iterations} iterations"
    if journal.target is not None:
        aim = f"the fewest iterations to an objective of {journal.target:.2f}"
        if journal.find(best.values).reached is None:
            _log.warning(f"No trial reached the target in {main.iterations} iterations")
    text = dump(tuned_config(problem, rows, path.absolute().parent.resolve()))
    write_output(path, f"# {main.name}, tuned for {aim}.\n{text}".encode())
    journal.remove()
    return {
        "file": str(path),
        "algorithm": main.name,
        "subsets": main.subsets,
        "iterations": main.iterations,
        "beta": problem.objective.beta,
        "target": journal.target,
        **_outcome(best.values, journal),
        "start": _outcome(start, journal),
        "rounds": best.round,
        "trials": len(journal.trials),
        "dropped": sum(trial.dropped for trial in journal.trials.values()),
    }


def outcome_text(objective: float | None, reached: float | None) -> str:
    """Say how a set of parameters did, given its objective and its iterations to the target."""
    if reached is not None:
        return f"{reached:.1f} iterations to the target"
    return "diverged" if objective is None else f"objective {objective:.2f}"


def _outcome(values: Values, journal: Journal) -> dict[str, Any]:
    trial = journal.find(values)
    objective = None if trial.diverged else trial.objective
    return {"parameters": values, "objective": objective, "iterations_to_target": trial.reached}


def _checked(target: float | str | None) -> float | str | None:
    if target in (None, _BASELINE):
        return target
    try:
        if math.isfinite(number := float(str(target))):
            return number
    except ValueError:
        pass
    raise InputError(f"--target: expected an objective or {_BASELINE}, not {quoted(target)}")


def _tunable(request: Request) -> Request:
    main = request.config.algorithm
    if main.name is None and main.tolerance is None:
        request.document.assign(("algorithm", "name"), _DEFAULT_ALGORITHM, "tune")
        return _tunable(request_of(request.document, request.name))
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


def _baseline(request: Request, problem: Problem) -> float:
    """The last objective of the same config with BSREM as its main algorithm."""
    config, layout = request.config, problem.dataset.measurement.layout
    algorithm = config.algorithm.model_copy(update={"name": _BASELINE})
    own = replace(request, config=config.model_copy(update={"algorithm": algorithm}))
    stages = plan_stages(own, layout)
    image = run_stages(problem, stages, start_image(problem))
    found = make_solver(problem, stages[-1]).objective.value(image)
    _log.info(f"The target is {found:.2f}, where {_BASELINE} ends")
    return found


def _search(
    problem: Problem,
    solver: Sdp,
    image: np.ndarray,
    start: Values,
    journal: Journal,
    precision: float,
) -> Best:
    main, objective = problem.stages[-1], solver.objective
    target = -math.inf if journal.target is None else journal.target
    runner = TrialRunner(objective, main.subsets, image, main.iterations, target)
    seen: set[tuple[float, ...]] = set()

    def run(values: dict[str, Any]) -> Trial:
        with progress_bar(f"trial {len(seen)}", main.iterations) as advance:
            return runner.run(replace(solver.parameters, **values), advance)

    def score(values: Values) -> float:
        seen.add(tuple(values.values()))
        runner.note(trial := journal.find(values, run))
        return runner.score(trial)

    _log.info(
        f"Tuning {main.name} with {main.subsets} subsets; "
        f"a trial is at most {main.iterations} iterations"
    )
    # A row made for other data may be so unstable that a local search never leaves it.
    derived = default_parameters(main.name, objective, main.subsets, problem.pilot)
    for best in search(score, min(start, _tuned_part(main.name, derived), key=score), precision):
        won = runner.best
        outcome = outcome_text(won.objective, won.reached) if won else "all diverged"
        _log.info(
            f"Round {best.round}: {best.name} = {best.values[best.name]:.3g}, "
            f"{outcome} after {len(seen)} trials"
        )
    if runner.best is None:
        journal.remove()
        raise RunError(
            f"{main.name} diverged in all {len(seen)} trials. "
            "Try fewer subsets, or reconstruct with --algorithm auto."
        )
    if runner.best.reached == 0:
        journal.remove()
        raise InputError(f"--target: the main stage starts below {target:.2f} already")
    return best
