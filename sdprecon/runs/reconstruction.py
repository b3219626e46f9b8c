"""This module turns a config into a run folder, for one bed position or for several."""

import logging
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from sdprecon.compute.threads import submit
from sdprecon.config.request import Request
from sdprecon.datasets.named_files import input_files
from sdprecon.datasets.simulating import as_events
from sdprecon.datasets.sources import Selection, Source
from sdprecon.errors import InputError
from sdprecon.formats.folders import kept_frames, refuse_other_kinds
from sdprecon.runs import resuming
from sdprecon.runs.bed import run_bed
from sdprecon.runs.fingerprint import config_record, settings_of
from sdprecon.runs.folder import Run, run_files, write_run
from sdprecon.runs.own_files import RUN
from sdprecon.runs.problem.rehearsal import rehearsing
from sdprecon.runs.problem.resolved_prior import ResolvedPrior, derivation_of
from sdprecon.runs.stitching import stitch
from sdprecon.runs.study.running import Spread, run_study
from sdprecon.runs.verdict import announce
from sdprecon.system.destination import Inputs, Output
from sdprecon.system.locks import claimed
from sdprecon.system.resources import choose_threads

_log = logging.getLogger(__name__)


def default_folder(request: Request) -> Path:
    """Return the folder for a run that was given none: `output.folder`, or else runs/NAME.

    NAME is followed by the algorithm, subsets and beta or noise where flags or settings chose them,
    so that runs which are to be compared get different folders.
    """
    config, origins = request.config, request.document.origins
    if config.output.folder:
        return Path(config.output.folder).expanduser()
    chosen = {"name": "{}", "subsets": "{}subsets"}
    parts = [
        form.format(getattr(config.algorithm, key))
        for key, form in chosen.items()
        if ("algorithm", key) in origins
    ]
    strength = "noise" if config.prior.noise else "beta"
    if ("prior", strength) in origins:
        parts.append(f"{strength}{getattr(config.prior, strength)}")
    return Path("runs") / "_".join([request.name, *parts])


def reconstruct(
    request: Request,
    folder: Path | None = None,
    *,
    resume: bool = False,
    force: bool = False,
    threads: int | None = None,
    wait: bool = False,
    spread: Spread | None = None,
) -> Run:
    """Reconstruct the request's data into a run folder, and return the finished run.

    A folder that already holds a run is refused, unless `resume` continues it or `force` starts it
    again. With `wait`, a folder that another run is writing to is waited for rather than refused.

    Several bed positions are each reconstructed into a subfolder, with the middle one's beta and
    epsilon, and are then stitched. The setting `input.bed` chooses just one of them. Several time
    frames make a dynamic run, and `spread` may solve them on other workers.
    """
    if resume and force:
        raise InputError("give --resume or --force, not both")
    folder, threads = folder or default_folder(request), choose_threads(threads)
    if request.config.is_dynamic_phantom:
        refuse_other_kinds(folder, "run")
        if not (resume or force):
            resuming.refuse_to_overwrite(folder)
        request = as_events(request, folder / "simulated", threads)
    source = Source(request, threads)
    selections = [] if source.is_study() else source.selections()
    if spread and selections:
        raise InputError("--workers and --scheduler spread a study's frames; give input.frame_s")
    if request.config.sweep:
        _log.warning(
            f"{request.document.where(('sweep',))}: reconstruct runs only the base config; "
            "`sdprecon batch` runs the sweep"
        )
    inputs = Inputs(input_files([request]))
    submit(threads, partial(import_module, "sdprecon.evaluation.sheet"))  # while a core is idle
    rehearsal = rehearsing(request, source, threads)
    with claimed(folder, wait), Output(folder, RUN, inputs) as output, rehearsal:
        refuse_other_kinds(folder, "run")
        if not (resume or force):
            output.reserve(run_files())
            resuming.refuse_to_overwrite(folder)
        elif resume and selections and kept_frames(folder):
            resuming.refuse(folder, ["it holds an unfinished study, and input.frame_s lists none"])
        if not selections:
            run = run_study(request, source, output, threads, force, spread)
        elif len(selections) == 1:
            forced = output if force else None
            run = run_bed(request, source, selections[0], output, threads, forced)
        else:
            run = _run_each(request, source, selections, output, threads, force)
    announce(run)
    return run


def _run_each(
    request: Request,
    source: Source,
    selections: list[Selection],
    output: Output,
    threads: int,
    force: bool,
) -> Run:
    """Reconstruct each selection into a folder of its own, and join the images.

    The middle one goes first. Its beta and epsilon serve all, or the seams would show.
    """
    folder = output.folder
    if not force:
        resuming.check_beds(folder, len(selections))
        if run := resuming.finished_run(folder, request.config):
            return run
    source.check_joinable(selections)
    runs: dict[Selection, Run] = {}
    middle = selections[len(selections) // 2]
    places = {each: Output(folder / each.name, RUN, output.inputs) for each in selections}
    for selection in sorted(selections, key=lambda each: each != middle):
        _log.info(f"Bed position {selection.bed + 1} of {source.beds}")
        shared = _with_prior_of(request, runs[middle]) if runs else request
        forced, place = output if force and not runs else None, places[selection]
        due = [p for p in places.values() if forced or not resuming.standing_record(p.folder)]
        settled = ResolvedPrior(derivation_of(runs[middle].record)) if runs else None
        with claimed(place.folder), place:
            runs[selection] = run_bed(
                shared, source, selection, place, threads, forced, [output, *due], settled
            )
    results = stitch([runs[selection] for selection in selections], request.name)
    results.record["config"] = config_record(request.config)
    results.record["settings"] = settings_of(request.config)
    return write_run(output, results)


def _with_prior_of(request: Request, run: Run) -> Request:
    derived = {key: run.record["prior"][key] for key in ("beta", "epsilon")}
    prior = request.config.prior.model_copy(update=derived | {"noise": None})
    return replace(request, config=request.config.model_copy(update={"prior": prior}))
