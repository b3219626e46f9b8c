"""This module tells which of a batch's own files are sdprecon's in folders that have no list."""

import csv
import json
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from sdprecon.formats.folders import BATCH, as_first_written
from sdprecon.system.destination import Kind

SUMMARY, ERROR = "summary.csv", "error.txt"


def _unlisted_lists(folder: Path) -> list[str]:
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        manifest = json.loads((folder / BATCH).read_bytes())
        jobs = manifest["jobs"]
        if manifest["format_version"] and all(job.keys() == {"folder", "settings"} for job in jobs):
            return as_first_written(folder, [BATCH, SUMMARY])
    return []


def _unlisted_error(job_folder: Path) -> list[str]:
    """An error.txt is ours if the summary quotes it."""
    with suppress(OSError, ValueError, csv.Error):
        line = (job_folder / ERROR).read_text("utf-8").partition("\n")[0]
        summary = job_folder.absolute().parent / SUMMARY
        quoted = _errors_in(summary, summary.stat().st_mtime_ns).get(job_folder.name, "")
        if line and quoted.endswith(line):
            return [ERROR]
    return []


@lru_cache(1)
def _errors_in(summary: Path, modified: int) -> dict[str, str]:
    with summary.open(encoding="utf-8", newline="") as stream:
        return {row.get("folder", ""): row.get("error") or "" for row in csv.DictReader(stream)}


# Every shard writes the lists, and errors are noted outside a job's lock.
LISTS = Kind("batch", _unlisted_lists, shared=True)
ERRORS = Kind("error", _unlisted_error, shared=True)
