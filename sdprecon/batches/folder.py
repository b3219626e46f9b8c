"""This module keeps a batch's own files: its list of jobs, their errors, and the summary."""

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdprecon.batches.own_files import ERROR, ERRORS, LISTS, SUMMARY
from sdprecon.batches.sweep import Job
from sdprecon.errors import InputError, RunError, reading
from sdprecon.evaluation.table import Cell, csv_text
from sdprecon.formats.folders import BATCH, refuse_other_kinds
from sdprecon.formats.json_text import json_text
from sdprecon.runs.folder import Run
from sdprecon.runs.resuming import answers, standing_record
from sdprecon.system.atomic import write_text
from sdprecon.system.destination import Inputs, Output
from sdprecon.system.locks import claimed

FORMAT_VERSION = 1


def write_manifest(folder: Path, jobs: Sequence[Job], inputs: Inputs) -> None:
    """Write the batch's list of jobs, with each one's folder name and swept settings.

    Jobs of an earlier list that are not in this one keep their folders, but are left out of the
    batch with a warning.
    """
    path, listed = folder / BATCH, [{"folder": job.name, "settings": job.settings} for job in jobs]
    with claimed(folder, wait=True), Output(folder, LISTS, inputs) as output:
        refuse_other_kinds(folder, "batch")
        output.reserve([BATCH, SUMMARY])
        if dropped := read_manifest(path).keys() - {job.name for job in jobs}:
            logging.getLogger(__name__).warning(
                f"{folder}: the sweep no longer has {len(dropped)} of its jobs, such as "
                f"{min(dropped)}; their folders stay, but are left out of the batch"
            )
        write_text(path, json_text({"format_version": FORMAT_VERSION, "jobs": listed}))


def read_manifest(path: Path) -> dict[str, dict[str, Any]]:
    """Return each job's swept settings by its folder's name; empty if the file does not exist."""
    if not path.exists():
        return {}
    with reading(path, "a batch's list of jobs"):
        manifest = json.loads(path.read_bytes())
        if (version := manifest["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path}: format version {version} is newer than this sdprecon reads")
        return {str(job["folder"]): dict(job["settings"]) for job in manifest["jobs"]}


def note_error(job_folder: Path, error: str | None) -> None:
    """Write why a job failed to its error.txt, or remove that file if `error` is None.

    The file is for the summary, which any shard may write. A failure to write it is ignored, since
    the job may have failed because nothing can be written, and a user's error.txt stays as it is.
    """
    with suppress(OSError, RunError, InputError), Output(job_folder, ERRORS) as output:
        if error is None:
            output.remove(ERROR)
        else:
            write_text(job_folder / ERROR, f"{error}\n")


def noted_error(job_folder: Path) -> str | None:
    """Return why a job failed when it was last tried, or None if it did not."""
    with suppress(OSError):
        if Output(job_folder, ERRORS).wrote(ERROR):
            return (job_folder / ERROR).read_text("utf-8", "replace")
    return None


def write_summary(
    folder: Path, jobs: Sequence[Job], pending: dict[str, str | None]
) -> list[dict[str, Any]]:
    """Write summary.csv with one row for each job, and return the rows.

    A job's `status` is "done", "failed" or "unfinished". The rows are read from the jobs' folders
    under a lock, so the last shard to end sees them all. `pending` maps the jobs that were due but
    have not succeeded to their errors, or to None; older results in their folders do not count.
    """
    with claimed(folder, wait=True), Output(folder, LISTS):
        rows = [_row(folder / job.name, job, pending) for job in jobs]
        columns = [*dict.fromkeys(key for row in rows for key in row if key != "error"), "error"]
        cells = [[_cell(row.get(key)) for key in columns] for row in rows]
        write_text(folder / SUMMARY, csv_text(columns, cells))
    return rows


def _row(job_folder: Path, job: Job, pending: dict[str, str | None]) -> dict[str, Any]:
    row, record, error = {"folder": job.name, **job.settings}, None, pending.get(job.name)
    try:
        error = error or noted_error(job_folder)
        record = standing_record(job_folder)
    except InputError as damage:
        error = error or str(damage)
    if error:
        return row | {"status": "failed", "error": error.partition("\n")[0]}
    if job.name in pending or not (record and answers(record, job.request.config)):
        return row | {"status": "unfinished"}
    row |= {"status": "done", "stopped": record["stopped"], "beta": record["prior"]["beta"]}
    fit = record.get("fit") or {}
    causes = "; ".join(cause["cause"] for cause in fit.get("causes", ()))
    row |= record["final"] | {"fit_ok": fit.get("ok"), "fit_causes": causes or None}
    doubts = dict.fromkeys(filter(None, record.get("doubts", ())))
    return row | {"warnings": " | ".join(" ".join(doubt.split()) for doubt in doubts) or None}


def _cell(value: Any) -> Cell:
    return json.dumps(value) if isinstance(value, list | dict) else value


def read_jobs(folder: Path) -> list[tuple[str, dict[str, Any], Run | None]]:
    """Return (folder name, swept settings, run) for each job; the run is None unless it is done."""
    jobs = read_manifest(folder / BATCH)
    return [(name, settings, _finished(folder / name)) for name, settings in jobs.items()]


def _finished(folder: Path) -> Run | None:
    """A job that failed, or is to be done again, may still hold an earlier result."""
    record = None if noted_error(folder) else standing_record(folder)
    return Run(folder, record) if record else None
