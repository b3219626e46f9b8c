"""This module reconstructs one bed position, from its data or checkpoint to its run folder."""

from dataclasses import fields, replace
from pathlib import Path

from sdprecon.config.request import Request
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError, RunError
from sdprecon.formats.folders import CHECKPOINT
from sdprecon.formats.images import write_image
from sdprecon.runs import resuming
from sdprecon.runs.checkpoint import Checkpoint, read_checkpoint, saving
from sdprecon.runs.fingerprint import file_digests, measurement_digest, settings_of
from sdprecon.runs.folder import Results, Run, log_text, write_run
from sdprecon.runs.loop import Diverged, Loop
from sdprecon.runs.problem.derived import Derived
from sdprecon.runs.problem.given import given_files
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.record import describe
from sdprecon.runs.references import find_reference
from sdprecon.system.atomic import write_text

LAST_GOOD_IMAGE, LAST_GOOD_LOG = "last_good.nii.gz", "last_good.csv"


def run_bed(
    request: Request,
    source: Source,
    bed: int,
    folder: Path,
    threads: int,
    forced: Path | None,
    settled: Derived | None = None,
) -> Run:
    """Reconstruct bed position `bed`, counted from 0, into `folder`, and return the run.

    If `forced` is None, this goes on from what the folder holds: a finished run of the same request
    is returned as it is, and a checkpoint is continued. Otherwise `forced` is the folder whose work
    is to be started again, which is `folder` or, with several beds, its parent. `settled` is what
    a bed without a checkpoint takes over from the others.

    If the solver diverges, the last good image and the log are written, and `RunError` is raised.
    """
    config, saved = request.config, None
    if not forced:
        if run := resuming.finished_run(folder, config):
            return run
        if (folder / CHECKPOINT).exists():
            saved = read_checkpoint(folder / CHECKPOINT)
            settled = saved.derived.completed_by(resuming.standing_record(folder))
        else:
            resuming.check_settings(folder, config)
            resuming.check_no_results(folder)

    problem = Problem(request, source.load(bed), threads, settled)
    identity = {
        "settings": settings_of(config),
        "inputs": file_digests([*problem.dataset.files, *given_files(config)]),
        "data": measurement_digest(problem.dataset.measurement),
    }
    if forced:  # only now, so that bad input changes nothing
        resuming.supersede(forced)
    if saved:
        resuming.check_resumable(saved, identity, problem, folder)
    progress = replace(saved, identity=identity) if saved else Checkpoint(identity, threads)
    loop = Loop(problem, progress)
    if progress.state.keys() != {f.name for f in fields(loop.solvers[progress.stage].state_type)}:
        raise InputError(
            f"{folder / CHECKPOINT}: holds the state of another version of "
            f"{problem.stages[progress.stage].name}; --force starts again"
        )
    reference, about_reference = find_reference(problem, str(identity["data"]))
    try:
        with saving(progress, folder, config.output.checkpoint_seconds) as save_if_due:
            state, reason = loop.run(reference, save_if_due)
    except Diverged as error:
        assert progress.best is not None
        write_image(
            folder / LAST_GOOD_IMAGE, problem.frame.image(progress.best, problem.dataset.unit)
        )
        write_text(folder / LAST_GOOD_LOG, log_text(progress.rows))
        raise RunError(f"{error} The last good image is {folder / LAST_GOOD_IMAGE}") from None

    frame, unit = problem.frame, problem.dataset.unit
    companions = {"reference": reference, "truth": problem.given.truth}
    if source.beds > 1:
        companions["sensitivity"] = problem.likelihood.sensitivity
    results = Results(
        frame.image(state.image, unit),
        progress.rows,
        describe(loop, reason, about_reference) | identity,
        f"{request.name}: {problem.stages[-1].name}, {state.iteration} iterations, "
        f"beta {problem.objective.beta:g}",
        {name: frame.image(data, unit) for name, data in companions.items() if data is not None},
        {name: frame.image(mask) for name, mask in problem.given.rois.items()},
    )
    run = write_run(folder, results)
    for name in (LAST_GOOD_IMAGE, LAST_GOOD_LOG):
        (folder / name).unlink(missing_ok=True)
    return run
