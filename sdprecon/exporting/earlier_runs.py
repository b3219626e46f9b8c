"""Tells what the times in a run of release 0.2.0 mean, where today's would say so themselves.

That release kept a Siemens header's Greenwich time without its zone. It also corrected for decay to
the 0 of the events' clock, though a stated start is that of the first event.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any

from sdprecon.config.document import read_yaml
from sdprecon.datasets.description import is_yaml
from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam, exam_from_record
from sdprecon.runs.folder import Run, open_run

_ROUNDING_S = 1.0


def exam_as_meant(run: Run) -> Exam:
    """Give a run's facts, in which `start` is the time that its values are corrected to."""
    exam = exam_from_record(run.record.get("exam"))
    if not (exam.start and _is_earlier(run)):
        return exam
    sections = _inputs(run)
    if sections is not None and not any(map(_states_start, sections)):
        injection = exam.injection and exam.injection.replace(tzinfo=UTC)
        return replace(exam, start=exam.start.replace(tzinfo=UTC), injection=injection)
    return replace(exam, start=exam.start - timedelta(seconds=_clock_start_s(run, exam)))


def corrected_twice(run: Run) -> bool:
    """Tell whether a bed position was corrected for its delay by its start and by its events."""
    if not _is_earlier(run):
        return False
    with suppress(InputError):  # the beds' folders may be gone
        beds = [open_run(run.folder / name) for name in run.record.get("beds", ())]
        exams = [exam_from_record(bed.record.get("exam")) for bed in beds]
        starts = {exam.start for exam in exams}
        if None not in starts and len(starts) > 1:
            return max(map(_clock_start_s, beds, exams, strict=True)) > _ROUNDING_S
    return False


def _is_earlier(run: Run) -> bool:
    return run.record["versions"]["sdprecon"] == "0.2.0"


def _clock_start_s(run: Run, exam: Exam) -> float:
    """When a whole list of events with a stated start began, by its own clock; otherwise 0."""
    sections = _inputs(run) or []
    whole_list = any(each.get("events") for each in sections) and not any(
        each.get("frame_s") for each in sections
    )
    stated = any(map(_states_start, sections))
    return exam.times_s[0] if exam.times_s and whole_list and stated else 0.0


def _inputs(run: Run) -> list[dict[str, Any]] | None:
    """The `input` sections of the run's config and of its YAMLs, or None if one is gone."""
    try:
        files = [Path(name) for name in run.record["inputs"] if is_yaml(Path(name))]
        documents = [run.record["config"], *(read_yaml(file).values for file in files)]
    except InputError:
        return None
    return [section for document in documents for section in _sections(document)]


def _sections(value: object) -> Iterator[dict[str, Any]]:
    if isinstance(value, dict):
        if isinstance(value.get("input"), dict):
            yield value["input"]
        if value.get("prepared"):  # what it was made from cannot be told, so its start stands
            yield {"exam": value.get("exam")}
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _sections(item)


def _states_start(section: dict[str, Any]) -> bool:
    return isinstance(section.get("exam"), dict) and bool(section["exam"].get("start"))
