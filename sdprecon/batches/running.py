"""This module runs a sweep into a batch folder, with a run folder for each job and a summary."""

import logging
import math
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from sdprecon.batches import folder as batch_folder
from sdprecon.batches.dask_pool import connected, run_on_dask
from sdprecon.batches.jobs import Outcome, Task, check_workers
from sdprecon.batches.local_pool import run_locally
from sdprecon.batches.own_files import SUMMARY
from sdprecon.batches.sweep import Job, expand
from sdprecon.config.request import Request
from sdprecon.datasets.named_files import input_files
from sdprecon.datasets.preparing import suggest_preparing
from sdprecon.datasets.sources import Source, read_layout
from sdprecon.errors import InputError, RunError, naming, quoted
from sdprecon.formats.folders import refuse_other_kinds
from sdprecon.geometry.layout import Layout
from sdprecon.runs import resuming
from sdprecon.runs.folder import run_files
from sdprecon.runs.own_files import RUN, recorded_files
from sdprecon.runs.problem.stages import plan_stages
from sdprecon.system.destination import Inputs, Output
from sdprecon.system.locks import claimed
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads, memory_limit
from sdprecon.system.signals import Signals, deferred_signals

_NAMED_JOBS = 30
_log = logging.getLogger(__name__)


def run_batch(
    request: Request,
    folder: Path | None = None,
    *,
    shard: str | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    threads: int | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Run the jobs of the request's sweep, and return a report on this shard's jobs.

    A failed job raises nothing here, so pass the report to `raise_unless_done`. Finished jobs are
    skipped and unfinished ones continued, unless `force` starts them again. `shard` is "I/N", which
    takes every Nth job from the Ith, counted from 1. `scheduler` is a Dask address; without it the
    jobs run locally, at most `workers` at once. `threads` is the number for each job, and is 1 by
    default.
    """
    # Not the CPUs at hand: the number of threads decides an image's last bits.
    threads = choose_threads(1 if threads is None else threads)
    check_workers(workers, scheduler)
    folder = folder or Path(request.config.output.folder or f"batches/{request.name}").expanduser()
    part, jobs = _shard(shard), expand(request)
    with memory_limit(math.inf if scheduler else None):
        _check_inputs(jobs)
    refuse_other_kinds(folder, "batch")
    own = jobs[part]
    due = own if force else [job for job in own if not _finished(job, folder)]
    inputs = Inputs(input_files(job.request for job in jobs))
    for job in due:
        _check_folder(Output(folder / job.name, RUN, inputs), force)
    suggest_preparing(job.request for job in due)

    # A job that is due may hold a result of other data, which must not count until it has run.
    pending: dict[str, str | None] = dict.fromkeys(job.name for job in due)
    signals = Signals()
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler)) if scheduler and due else None
        batch_folder.write_manifest(folder, jobs, inputs)
        for job in own:
            batch_folder.note_error(folder / job.name, None)
            if force and (folder / job.name).is_dir():
                with claimed(folder / job.name):
                    resuming.supersede(Output(folder / job.name, RUN, inputs))
        tasks = [Task(job.request, folder.absolute() / job.name, threads) for job in due]
        if client:
            outcomes = run_on_dask(tasks, client)
        else:
            signals = stack.enter_context(deferred_signals())
            outcomes = run_locally(tasks, workers, signals)
        try:
            with closing(outcomes):
                if tasks:
                    _follow(outcomes, folder, pending)
        finally:
            rows = batch_folder.write_summary(folder, jobs, pending)[part]
    states = [row["status"] for row in rows]
    return {
        "folder": str(folder),
        "summary": str(folder / SUMMARY),
        **{state: states.count(state) for state in ("done", "failed", "unfinished")},
        "failed_fits": sum(row.get("fit_ok") is False for row in rows),
        "skipped": len(own) - len(due),
        "signal": signals.stop,
        "jobs": rows,
    }


def raise_unless_done(report: dict[str, Any], strict: bool = False) -> None:
    """Raise `RunError` if any job in a report from `run_batch` failed or did not finish.

    With `strict`, so does a job that has not passed its test of fit.
    """
    total, stopped = (
        len(report["jobs"]),
        f"Stopped by {report['signal']}: " * bool(report["signal"]),
    )
    problems = [
        f"{report[state]} of {total} jobs {words}"
        for state, words in (("failed", "failed"), ("unfinished", "did not finish"))
        if report[state]
    ]
    if problems:
        again = "goes on with them"
        if report["failed"]:
            again += ", once the cause of each failure is mended"
        raise RunError(
            f"{stopped}{' and '.join(problems)}; see {report['summary']}. The same command {again}"
        )
    tested = [job for job in report["jobs"] if job["stopped"] != "empty"]  # a frame without counts
    if strict and (unfit := sum(not job["fit_ok"] for job in tested)):
        raise RunError(
            f"{unfit} of {total} jobs did not pass a test of fit; see {report['summary']}"
        )


def _shard(text: str | None) -> slice:
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if text is None else str(text).strip())
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f"--shard: expected I/N with I from 1 to N, as in 3/8, not {quoted(text)}")
    return slice(int(found[1]) - 1, None, int(found[2]))


def _check_inputs(jobs: Sequence[Job]) -> None:
    """All that descriptions and headers can tell. Every shard does this, so no array is read."""
    layouts: dict[str, Layout] = {}
    for job in jobs:
        with naming(f"job {job.name}"):
            if job.request.config.is_dynamic_phantom:
                raise InputError("a batch needs a study's events; `sdprecon simulate` writes them")
            source = Source(job.request, 1)
            first = source.scans[0]
            key = str(first) if isinstance(first, Path) else repr((first.scanner, first.input))
            if key not in layouts:
                layouts[key] = (
                    source.simulated.layout if source.simulated else read_layout(first)[0]
                )
            plan_stages(job.request, layouts[key])


def _check_folder(output: Output, force: bool) -> None:
    """No job may replace another's input, and --force must be refused before it marks any job.

    Otherwise a file that is in a job's way is that job's failure alone.
    """
    for folder in (output.folder, *output.folder.glob("bed[0-9]*/")):
        place = Output(folder, RUN, output.inputs)
        for path in folder.glob("*"):
            if path in place.inputs and place.wrote(path.name):
                place.inputs.spare(path)
        if force:
            place.check([*run_files(), *recorded_files(folder)])


def _finished(job: Job, folder: Path) -> bool:
    """Results of other settings stop the batch here, before anything is changed."""
    try:
        resuming.standing_record(folder / job.name)
    except InputError:
        return False  # damage is that job's failure alone
    resuming.check_settings(folder / job.name, job.request.config)
    return resuming.finished_run(folder / job.name, job.request.config) is not None


def _follow(outcomes: Iterator[Outcome], folder: Path, pending: dict[str, str | None]) -> None:
    """A job that succeeds leaves `pending`; one that fails stays, with its error."""
    total, warned = len(pending), defaultdict[str, list[str]](list)
    try:
        with progress_bar("jobs", total) as advance:
            for count, outcome in enumerate(outcomes, 1):
                for warning in dict.fromkeys(outcome.warnings):
                    if warning not in warned:
                        _log.warning(f"{outcome.name}: {warning}")
                    warned[warning].append(outcome.name)
                if outcome.error:
                    pending[outcome.name] = outcome.error
                    batch_folder.note_error(folder / outcome.name, outcome.error)
                    _log.warning(f"{outcome.name} failed: {outcome.error.splitlines()[0]}")
                else:
                    del pending[outcome.name]
                    if not (sys.stderr and sys.stderr.isatty()):
                        _log.info(f"{outcome.name} is done ({count} of {total})")
                advance()
    finally:
        _say_whose(warned, total)


def _say_whose(warned: dict[str, list[str]], total: int) -> None:
    """A warning is shown at once for its first job. If others had it too, this names them all."""
    for warning, names in warned.items():
        if len(names) > 1:
            listed = ", ".join(names[:_NAMED_JOBS])
            if (more := len(names) - _NAMED_JOBS) > 0:
                listed += f", and {more} more that {SUMMARY} shows"
            _log.warning(f"{len(names)} of {total} jobs ({listed}): {warning}")
