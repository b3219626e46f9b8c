"""This module turns a config into a run folder, for one bed position or for several."""

import logging
from dataclasses import replace
from pathlib import Path

from sdprecon.config.request import Request
from sdprecon.datasets.reading import input_files
from sdprecon.datasets.sources import Source, open_source
from sdprecon.errors import InputError
from sdprecon.formats.folders import refuse_other_kinds
from sdprecon.runs import resuming
from sdprecon.runs.bed import run_bed
from sdprecon.runs.fingerprint import config_record, settings_of
from sdprecon.runs.folder import Run, run_files, write_run
from sdprecon.runs.own_files import RUN
from sdprecon.runs.problem.resolved_prior import ResolvedPrior, derivation_of
from sdprecon.runs.stitching import stitch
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
) -> Run:
    """Reconstruct the request's data into a run folder, and return the finished run.

    A folder that already holds a run is refused, unless `resume` continues it or `force` starts it
    again. With `wait`, a folder that another run is writing to is waited for rather than refused.

    Several bed positions are each reconstructed into a subfolder, with the middle one's beta and
    epsilon, and are then stitched. The setting `input.bed` chooses just one of them.
    """
    if resume and force:
        raise InputError("give --resume or --force, not both")
    folder, threads = folder or default_folder(request), choose_threads(threads)
    source, only = open_source(request, threads), request.config.input.bed
    if request.config.sweep:
        _log.warning(
            f"{request.document.where(('sweep',))}: reconstruct runs only the base config; "
            "`sdprecon batch` runs the sweep"
        )
    inputs = Inputs(input_files([request]))
    with claimed(folder, wait), Output(folder, RUN, inputs) as output:
        refuse_other_kinds(folder, "run")
        if not (resume or force):
            output.reserve(run_files())
            resuming.refuse_to_overwrite(folder)
        if source.beds == 1 or only:
            forced = output if force else None
            run = run_bed(request, source, (only or 1) - 1, output, threads, forced)
        else:
            run = _run_beds(request, source, output, threads, force)
    announce(run)
    return run


def _run_beds(request: Request, source: Source, output: Output, threads: int, force: bool) -> Run:
    folder = output.folder
    if not force:
        resuming.check_beds(folder, source.beds)
        if run := resuming.finished_run(folder, request.config):
            return run
    runs: dict[int, Run] = {}
    middle = source.beds // 2
    places = [Output(folder / f"bed{bed + 1}", RUN, output.inputs) for bed in range(source.beds)]
    # The middle bed goes first: its derived beta serves all, or the seams would show.
    for bed in sorted(range(source.beds), key=lambda bed: bed != middle):
        _log.info(f"Bed position {bed + 1} of {source.beds}")
        shared = _with_prior_of(request, runs[middle]) if runs else request
        forced = output if force and not runs else None
        due = [each for each in places if forced or not resuming.standing_record(each.folder)]
        later = [output, *due]
        settled = ResolvedPrior(derivation_of(runs[middle].record)) if runs else None
        with claimed(places[bed].folder), places[bed]:
            runs[bed] = run_bed(shared, source, bed, places[bed], threads, forced, later, settled)
    results = stitch([runs[bed] for bed in sorted(runs)], request.name)
    results.record["config"] = config_record(request.config)
    results.record["settings"] = settings_of(request.config)
    return write_run(output, results)


def _with_prior_of(request: Request, run: Run) -> Request:
    derived = {key: run.record["prior"][key] for key in ("beta", "epsilon")}
    prior = request.config.prior.model_copy(update=derived | {"noise": None})
    return replace(request, config=request.config.model_copy(update={"prior": prior}))
