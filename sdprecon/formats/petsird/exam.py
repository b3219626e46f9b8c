"""Reads a header's exam: its times, the dose, and DICOM's codes of the position and the isotope."""

from datetime import UTC, datetime, timedelta
from typing import Any

from sdprecon.formats.exam import Exam

# Each has its current code, and the older one that some scanners still write.
_ENDS = {"102540008": "HF", "F-10470": "HF", "102541007": "FF", "F-10480": "FF"}
_SIDES = {"40199007": "S", "F-10340": "S", "1240000": "P", "F-10310": "P"}
_HALF_LIVES_S = {
    ("77004003", "C-111A1"): 6586.2,  # F-18
    ("40565003", "C-105A1"): 1221.8,  # C-11
    ("21576001", "C-107A1"): 597.9,  # N-13
    ("129504001", "C-B1038"): 122.24,  # O-15
    ("35337001", "C-131A3"): 4062.6,  # Ga-68
    ("79197006", "C-159A2"): 75.45,  # Rb-82
    ("3932008", "C-127A2"): 45_724.0,  # Cu-64
    ("40937006", "C-114A5"): 360_806.0,  # I-124
    ("63360001", "C-168A4"): 282_276.0,  # Zr-89
}
_MOST_MBQ, _MOST_KG = 1e5, 1000


def patient_position(exam: Any) -> tuple[str | None, list[str]]:
    """Give HFS, HFP, FFS or FFP if the exam states one of them, and any doubt."""
    if exam is None:
        return None, []
    end = exam.patient_orientation.patient_gantry_relationship_code_sequence.code_value
    side = exam.patient_orientation.patient_orientation_modifier_code_sequence.code_value
    if end in _ENDS and side in _SIDES:
        return _ENDS[end] + _SIDES[side], []
    doubt = "the patient's position is not stated as HFS, HFP, FFS or FFP, and is ignored"
    return None, [doubt] if end or side else []


def stated_exam(exam: Any) -> tuple[Exam, list[str]]:
    """Give the start, the injection, the dose, the weight and the half-life, and any doubt.

    The format's times are in UTC. What was never set is 0, or the first moment of 1970.
    """
    if exam is None:
        return Exam(), []
    half_life_s, doubts = _half_life_s(exam)
    given = [
        (_moment(each.radiopharmaceutical_start_date_time), _size(each.radionuclide_total_dose))
        for each in exam.radiopharmaceuticals
    ]
    given = [injection for injection in given if any(injection)]
    if len(given) > 1:
        doubts.append("there are several injections, so no dose is taken")
    injection, dose_mbq = given[0] if len(given) == 1 else (None, None)
    start, weight_kg = _moment(exam.start_of_acquisition), _size(exam.patient.patients_weight)
    if (dose_mbq or 0) >= _MOST_MBQ or (weight_kg or 0) >= _MOST_KG:
        doubts.append("the dose is not in MBq, or the weight not in kg, so neither is taken")
        dose_mbq = weight_kg = None
    return Exam(start, injection, dose_mbq, weight_kg, half_life_s), doubts


def _moment(stored: Any) -> datetime | None:
    nanoseconds = 0 if stored is None else int(stored.numpy_value.astype("int64"))
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=nanoseconds // 1000)
    return moment if moment.year > 1970 else None


def _size(stored: float) -> float | None:
    """A float32 has seven digits."""
    return float(f"{stored:.7g}") if 0 < stored < 1e30 else None


def _half_life_s(exam: Any) -> tuple[float | None, list[str]]:
    """Give the half-life of the exam's isotope, and any doubt. The format only names isotopes."""
    named = {
        tracer.radionuclide_code_sequence.code_value for tracer in exam.radiopharmaceuticals
    } - {""}
    known = {code: seconds for codes, seconds in _HALF_LIVES_S.items() for code in codes}
    found = {known.get(code) for code in named}
    if len(found) > 1 or None in found:
        return None, ["the isotope is unknown or there are several, so no half-life is taken"]
    return next(iter(found), None), []
