"""One bed position's run: from its data, or its checkpoint, to its folder."""

import platform
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from sdprecon.solvers.sdp import Sdp
from sdprecon.version import __version__
from sdprecon.workflow import resuming
from sdprecon.workflow.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from sdprecon.workflow.config import Request
from sdprecon.workflow.fingerprint import (
    config_record,
    file_digests,
    measurement_digest,
    settings_of,
)
from sdprecon.workflow.loop import LAST_GOOD_IMAGE, LAST_GOOD_LOG, Loop
from sdprecon.workflow.problem import Problem
from sdprecon.workflow.references import find_reference
from sdprecon.workflow.runs import Results, Run, write_run
from sdprecon.workflow.schema import PARAMETER_NAMES
from sdprecon.workflow.sources import Source


def run_bed(
    request: Request, source: Source, bed: int, folder: Path, threads: int, forced: Path | None
) -> Run:
    """Go on from what `folder` holds. `forced` is a folder, this or its parent, to start again."""
    config, saved = request.config, None
    if not forced:
        if run := resuming.finished_run(folder, config):
            return run
        if (folder / FILE_NAME).exists():
            saved = read_checkpoint(folder / FILE_NAME)
        else:
            resuming.check_settings(folder, config)
            resuming.check_no_results(folder)

    problem = Problem(request, source.load(bed), threads)
    identity = {
        "settings": settings_of(config),
        "inputs": file_digests(problem.files),
        "data": measurement_digest(problem.dataset.measurement),
    }
    if forced:  # only now, so that bad input changes nothing
        resuming.supersede(forced)
    if saved:
        resuming.check_resumable(saved, identity, problem, folder)
    progress = replace(saved, identity=identity) if saved else Checkpoint(identity, threads)
    loop = Loop(problem, progress, folder)
    reference, about_reference = find_reference(problem, str(identity["data"]))
    state, reason = loop.run(reference)

    main, companions = problem.stages[-1], {"reference": reference, "truth": problem.truth}
    if source.beds > 1:
        companions["sensitivity"] = problem.likelihood.sensitivity
    results = Results(
        problem.image(state.image),
        progress.rows,
        {"stopped": reason, "final": progress.rows[-1], "reference": about_reference}
        | _describe(problem, loop)
        | identity,
        f"{request.name}: {main.name}, {state.iteration} iterations, "
        f"beta {problem.objective.beta:g}",
        {name: problem.image(values) for name, values in companions.items() if values is not None},
        {name: problem.image(mask, "") for name, mask in problem.rois.items()},
    )
    run = write_run(folder, results)
    for name in (LAST_GOOD_IMAGE, LAST_GOOD_LOG):
        (folder / name).unlink(missing_ok=True)
    return run


def _describe(problem: Problem, loop: Loop) -> dict[str, Any]:
    """How the image was made, with every derived value."""
    config, objective, stages = problem.config, problem.objective, []
    for step, solver in zip(problem.stages, loop.solvers, strict=True):
        stage = {key: getattr(step, key) for key in ("name", "subsets", "iterations", "tolerance")}
        stage["tof"] = solver.objective.likelihood.uses_tof
        if isinstance(solver, Sdp):
            names = (*PARAMETER_NAMES[step.name], "t", "upper")
            stage["parameters"] = {name: getattr(solver.parameters, name) for name in names}
        stages.append(stage)
    prior, simulation = objective.prior.settings, problem.dataset.provenance.get("simulation", {})
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    return {
        "stages": stages,
        "prior": {"beta": objective.beta, **vars(prior), "kappa": prior.kappa is not None},
        "grid": asdict(problem.grid),
        "unit": problem.dataset.unit,
        "ignored_counts": problem.likelihood.ignored_counts,
        "doubts": problem.dataset.doubts,
        "seeds": {"noise": simulation.get("seed"), "subsets": config.algorithm.seed},
        "threads": problem.threads,
        "versions": {"sdprecon": __version__, "python": platform.python_version(), **libraries},
        "config": config_record(config),
    }
