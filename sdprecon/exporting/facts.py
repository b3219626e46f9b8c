"""Completes what is known of a scan from the user's settings and another series, for SUV."""

import logging
import math
from dataclasses import replace

from sdprecon.config.data import MeasuredInput
from sdprecon.config.document import Document
from sdprecon.config.request import Changes, request_from
from sdprecon.errors import InputError
from sdprecon.exporting.sources import Source
from sdprecon.formats.dicom.pet_tags import dicom_unit
from sdprecon.formats.exam import Exam

_KEYS = "exam", "half_life_s", "unit", "position", "origin_ras_mm"
_NAMES = {"dose_mbq": "the dose in MBq", "weight_kg": "the weight", "half_life_s": "the half-life"}
_SAME = 0.01  # relative
_SAME_START_S = 600  # less than any two time zones differ by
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


def completed(source: Source, stated: MeasuredInput, other: Exam | None) -> Source:
    """Give the source with the `stated` facts over its own, and those of the `other` beneath."""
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
    if other:
        usable = _usable(other, exams[0])
        exams = [_filled(exam, usable) for exam in exams]
    images = [replace(image, unit=stated.unit or unit) for image in source.images]
    return replace(source, images=tuple(images), exams=tuple(exams))


def _differ(one: float, other: float) -> bool:
    return not math.isclose(one, other, rel_tol=_SAME)


def _usable(other: Exam, own: Exam) -> Exam:
    """The other series' facts, less an injection that may have been timed by another clock."""
    for key, name in _NAMES.items():
        ours, theirs = getattr(own, key), getattr(other, key)
        if ours and theirs and _differ(ours, theirs):
            _log.warning(f"--like: gives {name} as {theirs:g}, but the scan's {ours:g} is written")
    if other.start and not own.start:
        _log.warning(f"--like: the scan is taken to have begun when this did, at {other.start}")
    elif other.start and own.start and abs(other.start - own.start).total_seconds() > _SAME_START_S:
        _log.warning(
            f"--like: began at {other.start} and the scan at {own.start}, so its time of "
            "injection is not used"
        )
        return replace(other, injection=None)
    return other


def _filled(own: Exam, other: Exam) -> Exam:
    both = own.over(other)
    return replace(both, injection=both.injection or other.injection)


def missing_for_suv(exam: Exam, unit: str) -> list[str]:
    """Say what a viewer would lack to show SUV, each with the key that supplies it."""
    decay = exam.scale().half_life_s
    needs = {
        "a calibration to Bq/ml (input.calibration)": dicom_unit(unit)[0] == "BQML",
        "a correction for attenuation (input.attenuation_map)": "attenuation" in exam.corrections,
        "a correction for decay (input.half_life_s, with the scan's times)": decay,
        "the scan's start (input.exam.start)": exam.start,
        "the time of injection (input.exam.injection)": exam.injection,
        "the dose (input.exam.dose_mbq)": exam.dose_mbq,
        "the weight (input.exam.weight_kg)": exam.weight_kg,
    }
    return [what for what, present in needs.items() if not present]


def doubt_times(exams: tuple[Exam, ...]) -> None:
    """Warn of an injection that cannot have been this scan's, as from a slip in the date."""
    exam = exams[-1]
    if not (exam.start and exam.injection):
        return
    waited_s, end_s = (exam.start - exam.injection).total_seconds(), (exam.times_s or (0, 0))[1]
    if waited_s + end_s < 0 or waited_s > 10 * (exam.half_life_s or math.inf):
        when = "after the scan" if waited_s < 0 else "over ten half-lives before the scan"
        _log.warning(
            f"The injection, at {exam.injection}, is {when}, which began at {exam.start}; SUV "
            "will be wrong unless both are right"
        )
