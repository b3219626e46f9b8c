"""This module reconstructs one bed position, from its data or checkpoint to its run folder."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.compute.threads import submit
from sdprecon.config.request import Request
from sdprecon.datasets.named_files import input_files, scan_files
from sdprecon.datasets.sources import Selection, Source
from sdprecon.datasets.stored.writing import prepared_files
from sdprecon.errors import InputError, NoCounts, RunError
from sdprecon.evaluation.fit.picture import fit_png
from sdprecon.formats.folders import CHECKPOINT
from sdprecon.formats.images import write_image
from sdprecon.geometry.image import Image
from sdprecon.runs import checkpoint, resuming
from sdprecon.runs.checkpoint import Checkpoint, read_checkpoint, saving
from sdprecon.runs.fingerprint import identity_of
from sdprecon.runs.folder import Results, Run, log_text, run_files, write_run
from sdprecon.runs.kept_data import KEPT, KeptData
from sdprecon.runs.loop import Diverged, Loop
from sdprecon.runs.problem.input_images import given_files
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.runs.record import describe, describe_empty
from sdprecon.runs.references import find_reference
from sdprecon.runs.verdict import judge
from sdprecon.system.atomic import write_text
from sdprecon.system.destination import Output
from sdprecon.system.digests import fill_cache
from sdprecon.system.leftovers import remove_leftovers
from sdprecon.system.notices import collected_warnings
from sdprecon.version import __version__


def run_bed(
    request: Request,
    source: Source,
    selection: Selection,
    output: Output,
    threads: int,
    forced: Output | None,
    later: Sequence[Output] = (),
    settled: ResolvedPrior | None = None,
) -> Run:
    """Reconstruct one bed position or frame into the open `output`, and return the run.

    If `forced` is None, this goes on from what the folder holds: a finished run of the same request
    is returned as it is, and a checkpoint is continued. Otherwise `forced` is the folder whose work
    is to be started again, which is `output` or, with several beds, its parent. `later` has the
    folders that are written after this one, so that a file in their way is found before the work.
    `settled` is what a bed without a checkpoint takes over from the others.

    If the solver diverges, the last good image and the log are written, and `RunError` is raised.
    """
    config, folder, saved = request.config, output.folder, None
    remove_leftovers(folder, run_files(), alone=True)
    remove_leftovers(folder / KEPT, prepared_files(), alone=True)
    if not forced and (run := resuming.finished_run(folder, config, selection.bed)):
        return run
    for place in (output, *later):
        place.reserve(run_files())
    if not forced:
        if (folder / CHECKPOINT).exists():
            saved = read_checkpoint(folder / CHECKPOINT)
            settled = saved.derived.completed_by(resuming.standing_record(folder))
        else:
            resuming.check_settings(folder, config)
            resuming.check_no_results(folder)

    with collected_warnings(quiet=False) as doubts:
        results = _solve(request, source, selection, output, threads, forced, later, saved, settled)
    results.record["doubts"] = list(dict.fromkeys([*results.record["doubts"], *doubts]))
    return write_run(output, results)


def _solve(
    request: Request,
    source: Source,
    selection: Selection,
    output: Output,
    threads: int,
    forced: Output | None,
    later: Sequence[Output],
    saved: Checkpoint | None,
    settled: ResolvedPrior | None,
) -> Results:
    config, folder = request.config, output.folder
    earlier = saved is not None and resuming.is_of_another_release(saved)
    kept_data = KeptData(output, None if earlier else saved, threads)
    named = input_files([request]) if source.beds == 1 else []
    hashed = submit(threads, partial(fill_cache, named))
    problem = Problem(request, kept_data.load(source, selection), threads, settled)
    files = [*problem.dataset.files, *scan_files(config, selection.bed), *given_files(config)]

    def identify() -> dict[str, Any]:
        hashed()
        return identity_of(config, files, problem.dataset.measurement)

    identity = submit(threads, identify)
    output.inputs.add(files)
    for place in (output, *later):
        place.reserve(_files_of(problem, source))
    if forced:  # only now, so that bad input changes nothing
        resuming.supersede(forced)
    if saved:
        saved = resuming.resumable(saved, identity(), problem, folder)
    progress = replace(saved) if saved else Checkpoint({}, threads)
    progress.scatter = problem.dataset.scatter or progress.scatter

    def save(last: bool) -> None:
        progress.identity = identity() | {"release": __version__}
        checkpoint.write_checkpoint(folder / CHECKPOINT, progress)
        if not last:
            kept_data.keep(problem.dataset, identity()["data"])

    try:
        loop = Loop(problem, progress)
    except NoCounts:
        if later or not selection.frame_s:
            raise
        return _empty_frame(request, problem, identity())
    if progress.state.keys() != {f.name for f in fields(loop.solvers[progress.stage].state_type)}:
        raise InputError(
            f"{folder / CHECKPOINT}: holds the state of another version of "
            f"{problem.stages[progress.stage].name}; --force starts again"
        )
    if saved and earlier:
        resuming.carry_over(loop, saved.identity["data"] == identity()["data"])
    reference, about_reference = find_reference(problem, lambda: identity()["data"])
    try:
        with saving(progress, folder, config.output.checkpoint_seconds, save) as save_if_due:
            state, reason = loop.run(reference, save_if_due)
    except Diverged as error:
        assert progress.best is not None
        image = problem.space.image(progress.best, problem.dataset.unit)
        path = _write_last_good(output, image, progress.rows)
        raise RunError(f"{error} The last good image is {path}") from None

    space, unit = problem.space, problem.dataset.unit
    companions = {"reference": reference, "truth": problem.images.truth}
    if source.beds > 1:
        companions["sensitivity"] = problem.likelihood.sensitivity
    fit = judge(problem, state.image)
    return Results(
        space.image(state.image, unit),
        progress.rows,
        describe(loop, reason, about_reference) | {"fit": fit.record} | identity(),
        f"{request.name}: {problem.stages[-1].name}, {state.iteration} iterations, "
        f"beta {problem.objective.beta:g}",
        {name: space.image(data, unit) for name, data in companions.items() if data is not None},
        {name: space.image(mask) for name, mask in problem.images.rois.items()},
        partial(fit_png, fit),
    )


def _empty_frame(request: Request, problem: Problem, identity: dict[str, Any]) -> Results:
    """A time frame without counts is a part of its series like any other."""
    logging.getLogger(__name__).warning("This frame has no counts, so its image is zero")
    space, record = problem.space, describe_empty(problem) | identity
    return Results(
        space.image(np.zeros(problem.grid.shape, np.float32), problem.dataset.unit),
        [record["final"]],
        record,
        f"{request.name}: no counts",
        rois={name: space.image(mask) for name, mask in problem.images.rois.items()},
    )


def _files_of(problem: Problem, source: Source) -> list[str]:
    computed = problem.config.output.reference in ("paper", "converged")
    present = {
        "reference": computed or problem.images.reference is not None,
        "truth": problem.images.truth is not None,
        "sensitivity": source.beds > 1,
    }
    return run_files([kind for kind in present if present[kind]], problem.images.rois)


def _write_last_good(output: Output, image: Image, rows: list[dict[str, float]]) -> Path:
    """Few runs diverge, so a user's file of this name is avoided and not refused beforehand."""
    stems = itertools.chain(["last_good"], (f"last_good_{n}" for n in itertools.count(2)))
    pairs = ((f"{stem}.nii.gz", f"{stem}.csv") for stem in stems)
    name, log = next(pair for pair in pairs if all(map(output.may_write, pair)))
    write_image(output.folder / name, image)
    write_text(output.folder / log, log_text(rows))
    return output.folder / name
