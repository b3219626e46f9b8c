"""Completes what is known of a scan from the user's settings and another series, for SUV."""

import logging
import math
from dataclasses import replace
from datetime import datetime, timedelta

from sdprecon.config.data import MeasuredInput
from sdprecon.config.document import Document
from sdprecon.config.request import Changes, request_from
from sdprecon.errors import InputError
from sdprecon.exporting.sources import Source
from sdprecon.formats.dicom.subject import Subject
from sdprecon.formats.exam import Exam

_KEYS = "exam", "half_life_s", "unit", "position", "origin_ras_mm"
_NAMES = {"dose_mbq": "the dose in MBq", "weight_kg": "the weight", "half_life_s": "the half-life"}
_SAME = 0.01  # relative
_SAME_START_S = 600  # less than any two time zones differ by
_PROMPT_S = 60  # a frame that begins within this time is its examination's first
_log = logging.getLogger(__name__)


def stated_input(changes: Changes) -> MeasuredInput:
    """Validate the settings. They are the keys of `input` that need no new reconstruction."""
    document = Document.from_values({}, "the settings")
    try:
        request = request_from(document, changes)
    except InputError:
        _refuse_others(document)
        raise
    _refuse_others(document)
    return request.config.input


def _refuse_others(document: Document) -> None:
    for section, values in document.values.items():
        keys = values if section == "input" and isinstance(values, dict) else [None]
        if wrong := [key for key in keys if key not in _KEYS]:
            name = ".".join(str(part) for part in (section, wrong[0]) if part is not None)
            allowed = ", ".join(f"input.{key}" for key in _KEYS)
            raise InputError(f"{name}: cannot be set in an export, which takes only {allowed}")


def completed(source: Source, stated: MeasuredInput, like: Subject | None) -> Source:
    """Give the source with the `stated` facts over its own, and those of `like` beneath."""
    own, unit = source.exams[0], source.images[0].unit
    used = own.scale().half_life_s
    if used and stated.half_life_s and _differ(used, stated.half_life_s):
        raise InputError(
            f"input.half_life_s: {source.path} was corrected for a half-life of {used:g} s; "
            "reconstruct it again with the other"
        )
    if stated.unit and unit and stated.unit != unit:
        _log.warning(f"{source.path}: its values, in {unit}, are now said to be in {stated.unit}")
    exams = [stated.stated_exam().over(exam) for exam in source.exams]
    images = [replace(image, unit=stated.unit or unit) for image in source.images]
    if like:
        exams = [_in_zone_of(like, exam) for exam in exams]
        usable = _usable(like, exams[0], float(images[0].centre_ras_mm[2]), len(exams) > 1)
        exams = [_filled(exam, usable) for exam in exams]
    return replace(source, images=tuple(images), exams=tuple(exams))


def _differ(one: float, other: float) -> bool:
    return not math.isclose(one, other, rel_tol=_SAME)


def _in_zone_of(like: Subject, own: Exam) -> Exam:
    """Times that the user gave without a zone are those of the place where the series was made."""
    start, injection = (
        moment.replace(tzinfo=like.zone) if moment and not moment.tzinfo else moment
        for moment in (own.start, own.injection)
    )
    return replace(own, start=start, injection=injection)


def _usable(like: Subject, own: Exam, z_mm: float, is_dynamic: bool) -> Exam:
    """The series' facts, with this scan's start, and less an injection timed by another clock."""
    other = like.exam
    for key, name in _NAMES.items():
        ours, theirs = getattr(own, key), getattr(other, key)
        if ours and theirs and _differ(ours, theirs):
            _log.warning(f"--like: gives {name} as {theirs:g}, but the scan's {ours:g} is written")
    if other.start is None:
        return other
    if own.start is None:
        return replace(other, start=_start_by(like, other.start, own, z_mm, is_dynamic))
    # A series without a zone is on the scan's own clock, if its times agree with that.
    zone = other.start.tzinfo or own.start.tzinfo
    began = [other.start, *(each.start for each in like.acquisitions)]
    apart_s = min(abs(each.replace(tzinfo=zone) - own.start).total_seconds() for each in began)
    if apart_s <= _SAME_START_S:
        return replace(other, injection=other.injection and other.injection.replace(tzinfo=zone))
    if not own.injection:
        _log.warning(
            f"--like: began at {other.start} and the scan at {own.start}, so its time of "
            "injection is not used"
        )
    return replace(other, injection=None)


def _start_by(
    like: Subject, whole: datetime, own: Exam, z_mm: float, is_dynamic: bool
) -> datetime | None:
    """When this scan began, from when the series' slices at its place were scanned.

    The series may be a late frame or bed position of an examination that began at `whole`, and so
    may this scan. Their durations tell which is which. If they do not, no start is taken.
    """
    first_bed = min(own.beds, key=lambda bed: bed[1], default=None)
    z_mm, begin_s, end_s = first_bed or (z_mm, *(own.times_s or (0.0, 0.0)))
    nearest = min(like.acquisitions, key=lambda each: abs(each.z_mm - z_mm), default=None)
    there = [each for each in like.acquisitions if nearest and each.z_mm == nearest.z_mm]
    frames = [((each.start - whole).total_seconds(), each.seconds) for each in there] or [(0, 0)]
    same = [late - begin_s for late, seconds in frames if _as_long(seconds, end_s - begin_s)]
    first_s, last_s = min(frames)[0], max(map(sum, frames))
    if len(same) == 1:
        late_s = same[0]
    elif _as_long(last_s, end_s) or (begin_s and any(abs(late) <= _PROMPT_S for late in same)):
        late_s = 0.0  # the scan has the whole examination's clock
    elif first_s <= _PROMPT_S and (is_dynamic or not same):
        late_s = first_s
    else:
        latest = whole + timedelta(seconds=max(frames)[0])
        _log.warning(
            f"--like: its examination began at {whole}, and its last frame here at {latest}. It "
            "does not tell when this scan began; give input.exam.start"
        )
        return None
    start = whole + timedelta(seconds=late_s)
    _log.warning(f"--like: by its times, the scan is taken to have begun at {start}")
    return start


def _as_long(one_s: float, other_s: float) -> bool:
    return one_s > 0 and abs(one_s - other_s) <= max(_SAME * one_s, min(1.0, one_s / 10))


def _filled(own: Exam, other: Exam) -> Exam:
    both = own.over(other)
    return replace(both, injection=both.injection or other.injection)
