"""Tells whether other programs will compute the right SUV from a series, and if not, why not."""

import logging
import math
from collections.abc import Sequence

from sdprecon.exporting.sources import Source
from sdprecon.formats.dicom.pet_tags import dicom_unit, suv_type
from sdprecon.formats.exam import Exam

_MOST_HALF_LIVES = 2  # from the injection to the start; beyond that, strict readers doubt the dates
_ABSURD_HALF_LIVES = 10


def missing_for_suv(source: Source, patient: dict[str, str]) -> list[str]:
    """Say what a viewer would lack to show SUV, each with the key that supplies it.

    `patient` has the attributes that the series gets of the patient, by their keywords.
    """
    exam, unit = source.exams[0], source.images[0].unit
    attenuation = "a correction for attenuation (input.attenuation_map)"
    decay = "a correction for decay (input.half_life_s, with the scan's times)"
    weight = "the weight (input.exam.weight_kg)"
    needs: dict[str, object]
    if kind := suv_type(unit):
        build = "PatientSize" in patient and patient.get("PatientSex") in ("M", "F", "O")
        needs = {
            attenuation: "attenuation" in exam.corrections,
            decay: "decay" in exam.corrections,
            weight: exam.weight_kg,
            "the patient's size and sex (--like)": kind == "BW" or build,
        }
        return [what for what, present in needs.items() if not present]
    needs = {
        "a calibration to Bq/ml (input.calibration)": dicom_unit(unit)[0] == "BQML",
        attenuation: "attenuation" in exam.corrections,
        decay: exam.scale().half_life_s,
        "the scan's start (input.exam.start)": exam.start,
        "the time of injection (input.exam.injection)": exam.injection,
        "the dose (input.exam.dose_mbq)": exam.dose_mbq,
        weight: exam.weight_kg,
    }
    missing = [what for what, present in needs.items() if not present]
    return [*missing, *_unusable_times(source.exams), *source.not_for_suv]


def _unusable_times(exams: Sequence[Exam]) -> list[str]:
    exam, found = exams[0], []
    if exam.start and exam.injection and exam.waited_s is None:
        found.append(
            f"one clock for the start, {exam.start}, and the injection, {exam.injection}: give "
            "both a time zone, as in 09:00:00+01:00, or give both without (input.exam)"
        )
    elif need := _nearer_injection(exams):
        found.append(need)
    spans = [bed[1:] for bed in exam.beds] or ([exam.times_s] if exam.times_s else [])
    if any(exam.scale().decay_factor(span)[1] < 0 for span in spans):
        found.append("frames that follow the scan's start (input.acquisition_s)")
    if any(begin_s and end_s - begin_s < 1e-3 for begin_s, end_s in spans):
        found.append("the duration of each bed position (input.duration_s)")
    return found


def _nearer_injection(exams: Sequence[Exam]) -> str | None:
    """Some readers refuse a scan that began before its injection, or long after it.

    The activity that the dose had, or would have had, at the start gives all of them the same SUV.
    """
    exam, waited_s = exams[0], exams[0].waited_s
    if waited_s is None or 0 <= waited_s < _MOST_HALF_LIVES * (exam.half_life_s or math.inf):
        return None
    half_lives = waited_s / (exam.half_life_s or math.inf)
    after_the_end = waited_s + (exams[-1].times_s or (0, 0))[1] < 0
    if after_the_end or abs(half_lives) > _ABSURD_HALF_LIVES:
        when = "after the scan" if waited_s < 0 else "over ten half-lives before the scan"
        logging.getLogger(__name__).warning(
            f"The injection, at {exam.injection}, is {when}, which began at {exam.start}; SUV "
            "will be wrong unless both are right"
        )
        return "a time of injection that fits the scan (input.exam.injection)"
    when = "after the start" if waited_s < 0 else "two half-lives or more before the start"
    dose = (
        f" --set input.exam.dose_mbq={exam.dose_mbq * 0.5**half_lives:.6g}" if exam.dose_mbq else ""
    )
    return (
        f"in strict readers, which refuse an injection {when}, the dose as of the start "
        f"(--set 'input.exam.injection={exam.start}'{dose})"
    )
