"""A config becomes a run folder: for one bed position, or for several, stitched."""

import logging
import platform
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError
from sdprecon.machine import usable_cpus
from sdprecon.solvers.sdp import Sdp
from sdprecon.version import __version__
from sdprecon.workflow import checkpoint as checkpoints
from sdprecon.workflow.config import Request
from sdprecon.workflow.fingerprint import differences, file_digests, measurement_digest, settings_of
from sdprecon.workflow.locks import claimed
from sdprecon.workflow.loop import LAST_GOOD_IMAGE, LAST_GOOD_LOG, Loop
from sdprecon.workflow.problem import Problem
from sdprecon.workflow.references import find_reference
from sdprecon.workflow.runs import IMAGE, RECORD, Results, Run, read_record, write_run
from sdprecon.workflow.schema import PARAMETER_NAMES, Config
from sdprecon.workflow.sources import Source, open_source
from sdprecon.workflow.stitching import stitch

_log = logging.getLogger(__name__)


def choose_threads(threads: int | None) -> int:
    if threads is not None and not 1 <= threads <= 1024:
        raise InputError(f"threads: must lie in 1..1024, not {threads}")
    return threads or usable_cpus()


def default_folder(request: Request) -> Path:
    """runs/NAME, followed by whatever flags changed in the algorithm, so that runs can be compared."""
    config, origins = request.config, request.document.origins
    if config.output.folder:
        return Path(config.output.folder).expanduser()
    chosen = {"name": "{}", "subsets": "{}subsets"}
    parts = [
        form.format(getattr(config.algorithm, key))
        for key, form in chosen.items()
        if ("algorithm", key) in origins
    ]
    if ("prior", "beta") in origins:
        parts.append(f"beta{config.prior.beta}")
    return Path("runs") / "_".join([request.name, *parts])


def reconstruct(
    request: Request,
    folder: Path | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
) -> Run:
    if resume and force:
        raise InputError("give --resume or --force, not both")
    folder, threads = folder or default_folder(request), choose_threads(threads)
    source, only = open_source(request, threads), request.config.input.bed
    with claimed(folder):
        if not (resume or force):
            _refuse_to_overwrite(folder)
        if source.beds == 1 or only:
            return _run_bed(request, source, (only or 1) - 1, folder, resume, threads)
        runs = {}
        # The middle bed goes first: its derived beta serves all, or the seams would show.
        for bed in sorted(range(source.beds), key=lambda bed: bed != source.beds // 2):
            _log.info(f"Bed position {bed + 1} of {source.beds}")
            shared = _with_prior_of(request, runs[source.beds // 2]) if runs else request
            with claimed(bed_folder := folder / f"bed{bed + 1}"):
                runs[bed] = _run_bed(shared, source, bed, bed_folder, resume, threads)
        results = stitch([runs[bed] for bed in sorted(runs)], request.name)
        results.record["config"] = _config_record(request.config)
        return write_run(folder, results)


def _refuse_to_overwrite(folder: Path) -> None:
    if (folder / RECORD).exists() or (folder / IMAGE).exists():
        raise InputError(
            f"{folder}: holds a finished run; --force replaces it, --out names another folder"
        )
    if (folder / checkpoints.FILE_NAME).exists() or any(
        folder.glob(f"bed*/{checkpoints.FILE_NAME}")
    ):
        raise InputError(
            f"{folder}: holds an unfinished run; --resume continues it, --force starts again"
        )
    if (folder / "dataset.yaml").exists() and (folder / "truth.nii.gz").exists():
        raise InputError(f"{folder}: holds a dataset; --out names another folder")


def _with_prior_of(request: Request, run: Run) -> Request:
    derived = {key: run.record["prior"][key] for key in ("beta", "epsilon")}
    prior = request.config.prior.model_copy(update=derived)
    return replace(request, config=request.config.model_copy(update={"prior": prior}))


def _config_record(config: Config) -> dict[str, Any]:
    """The config with its defaults; it is a valid config itself."""
    record = config.model_dump(mode="json", exclude_none=True, exclude={"sweep"})
    if config.scanner is not None:
        record["scanner"] = config.scanner.model_dump(mode="json", exclude_unset=True)
    if config.input.phantom is None:
        del record["input"]["simulation"]
    return record


def _already_done(config: Config, record: dict[str, Any]) -> bool:
    """Decided from the record and the files that it lists, without loading any data."""
    asked = record["config"]["algorithm"]
    if (asked.get("iterations"), asked.get("tolerance")) != (
        config.algorithm.iterations,
        config.algorithm.tolerance,
    ):
        return False
    if record.get("settings") != settings_of(config) or _paths(record["config"]) != _paths(
        _config_record(config)
    ):
        return False
    files = [Path(name) for name in record["inputs"]]
    return all(map(Path.is_file, files)) and file_digests(files) == record["inputs"]


def _paths(value: object) -> list[str]:
    if isinstance(value, dict):
        return [path for key, item in value.items() if key != "folder" for path in _paths(item)]
    return [value] if isinstance(value, str) and Path(value).is_absolute() else []


def _run_bed(
    request: Request, source: Source, bed: int, folder: Path, resume: bool, threads: int
) -> Run:
    config, path = request.config, folder / checkpoints.FILE_NAME
    record = read_record(folder) if resume else None
    if record and _already_done(config, record) and (folder / IMAGE).is_file():
        return Run(folder, record)
    saved = checkpoints.read_checkpoint(path) if resume and path.exists() else None
    if record and not saved:
        raise InputError(
            f"{folder}: holds a finished run with other settings and no checkpoint; --force replaces it"
        )

    problem = Problem(request, source.load(bed), threads)
    identity = {
        "settings": settings_of(config),
        "inputs": file_digests(problem.files),
        "data": measurement_digest(problem.dataset.measurement),
    }
    if saved:
        _check_resumable(saved, identity, problem, folder)
    progress = replace(saved, identity=identity) if saved else checkpoints.Checkpoint(identity)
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
        f"{request.name}: {main.name}, {state.iteration} iterations, beta {problem.objective.beta:g}",
        {name: problem.image(values) for name, values in companions.items() if values is not None},
        {name: problem.image(mask, "") for name, mask in problem.rois.items()},
    )
    run = write_run(folder, results)
    for name in (LAST_GOOD_IMAGE, LAST_GOOD_LOG):
        (folder / name).unlink(missing_ok=True)
    return run


def _check_resumable(
    saved: checkpoints.Checkpoint, identity: dict[str, Any], problem: Problem, folder: Path
) -> None:
    if changed := differences(saved.identity, identity):
        raise InputError(
            f"{folder}: cannot resume, because {'; '.join(changed)}. --force starts again"
        )
    done, wanted = saved.state["iteration"], problem.stages[saved.stage].iterations
    if done > wanted:
        raise InputError(f"{folder}: cannot resume to {wanted} iterations, because {done} are done")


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
        "config": _config_record(config),
    }
