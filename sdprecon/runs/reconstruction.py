"""This module turns a config into a run folder, for one bed position or for several."""

import logging
from dataclasses import replace
from pathlib import Path

from sdprecon.config.request import Request
from sdprecon.datasets.sources import Source, open_source
from sdprecon.errors import InputError
from sdprecon.formats.folders import refuse_other_kinds
from sdprecon.runs import resuming
from sdprecon.runs.bed import run_bed
from sdprecon.runs.fingerprint import config_record, settings_of
from sdprecon.runs.folder import Run, write_run
from sdprecon.runs.problem.derived import Derived, derivation_of
from sdprecon.runs.stitching import stitch
from sdprecon.system.locks import claimed
from sdprecon.system.resources import choose_threads

_log = logging.getLogger(__name__)


def default_folder(request: Request) -> Path:
    """Return the folder for a run that was given none: `output.folder`, or else runs/NAME.

    NAME is followed by the algorithm, subsets and beta where flags or settings chose them, so that
    runs which are to be compared get different folders.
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
    with claimed(folder, wait):
        refuse_other_kinds(folder, "run")
        if not (resume or force):
            resuming.refuse_to_overwrite(folder)
        if source.beds == 1 or only:
            forced = folder if force else None
            return run_bed(request, source, (only or 1) - 1, folder, threads, forced)
        return _run_beds(request, source, folder, threads, force)


def _run_beds(request: Request, source: Source, folder: Path, threads: int, force: bool) -> Run:
    if not force:
        resuming.check_beds(folder, source.beds)
        if run := resuming.finished_run(folder, request.config):
            return run
    runs: dict[int, Run] = {}
    middle = source.beds // 2
    # The middle bed goes first: its derived beta serves all, or the seams would show.
    for bed in sorted(range(source.beds), key=lambda bed: bed != middle):
        _log.info(f"Bed position {bed + 1} of {source.beds}")
        shared = _with_prior_of(request, runs[middle]) if runs else request
        settled = Derived(derivation_of(runs[middle].record)) if runs else None
        forced = folder if force and not runs else None
        with claimed(bed_folder := folder / f"bed{bed + 1}"):
            runs[bed] = run_bed(shared, source, bed, bed_folder, threads, forced, settled)
    results = stitch([runs[bed] for bed in sorted(runs)], request.name)
    results.record["config"] = config_record(request.config)
    results.record["settings"] = settings_of(request.config)
    return write_run(folder, results)


def _with_prior_of(request: Request, run: Run) -> Request:
    derived = {key: run.record["prior"][key] for key in ("beta", "epsilon")}
    prior = request.config.prior.model_copy(update=derived)
    return replace(request, config=request.config.model_copy(update={"prior": prior}))
