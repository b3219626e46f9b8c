"""Gives the attributes of a DICOM PET series that say who was scanned, when, and with what.

Attributes are plain values by their keywords, and a sequence is a list of such mappings. None is an
attribute that the standard wants to be present even when it is not known.
"""

from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Any

from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam
from sdprecon.geometry.grid import Position

Tags = dict[str, Any]

_UNKNOWN = """
    PatientName PatientID PatientBirthDate PatientSex StudyID AccessionNumber
    ReferringPhysicianName PositionReferenceIndicator Laterality
"""
_SUV_TYPES = "LBM", "LBMJAMES128", "LBMJANMA", "IBW"  # of g/ml, which alone is by body weight
# Each of our units, in lower case, as DICOM's unit and the factor that converts to that.
_UNITS = {
    "bq/ml": ("BQML", 1.0),
    "kbq/ml": ("BQML", 1e3),
    "mbq/ml": ("BQML", 1e6),
    "g/ml": ("GML", 1.0),
    **{f"g/ml({kind.lower()})": ("GML", 1.0) for kind in _SUV_TYPES},
    "cm2ml": ("CM2ML", 1.0),
    "1/cm": ("1CM", 1.0),
    "1/mm": ("1CM", 10.0),
    "counts": ("CNTS", 1.0),
    "counts/s": ("CPS", 1.0),
    "propcps": ("PROPCPS", 1.0),
}
CORRECTIONS = {
    "decay": "DECY",
    "attenuation": "ATTN",
    "scatter": "SCAT",
    "randoms": "RAN",
    "normalisation": "NORM",
}
_CODES = {  # SNOMED CT
    "lying": ("102538003", "recumbent"),
    "S": ("40199007", "supine"),
    "P": ("1240000", "prone"),
    "HF": ("102540008", "headfirst"),
    "FF": ("102541007", "feet-first"),
}
_MOST_MS = 2**31 - 1  # of an integer string
# Readers work the start out from a frame's times, and refuse one that rounding has put before an
# injection at the same moment. A reference time that is this much early keeps it after.
_EARLIER_S = 2e-4


def dicom_unit(unit: str) -> tuple[str, float]:
    """Give DICOM's name for a unit, and the factor that converts to it.

    A unit that is not known to be calibrated is only proportional to the counts, or to their rate.
    """
    if unit.upper() == "HU":
        raise InputError("it is a CT, in HU, and the DICOM series that is written is PET")
    word = "".join(unit.lower().split()).replace("/cc", "/ml").replace("/cm3", "/ml")
    return _UNITS.get(word, ("PROPCPS" if word.endswith("/s") else "PROPCNTS", 1.0))


def suv_type(unit: str) -> str | None:
    """Give what the values are normalised by, such as BW for body weight, if they are SUV."""
    word = "".join(unit.upper().split())
    units = word != "HU" and dicom_unit(unit)[0]
    if units == "GML":
        return next((kind for kind in _SUV_TYPES if word.endswith(f"({kind})")), "BW")
    return "BSA" if units == "CM2ML" else None


def in_zone(exam: Exam, zone: tzinfo | None) -> Exam:
    """Give the exam with its times as the series' clock reads them, as far as they have zones.

    An injection that cannot be set against the start is left out.
    """
    start, injection = exam.start, None if exam.waited_s is None else exam.injection
    if start and start.tzinfo:
        start, injection = start.astimezone(zone), injection and injection.astimezone(zone)
    return replace(exam, start=start, injection=injection)


def study_tags(exam: Exam, taken: dict[str, str]) -> Tags:
    """Give the patient and the study. What is not `taken` from another series is empty, or new."""
    from pydicom.uid import generate_uid

    return {
        **dict.fromkeys(_UNKNOWN.split()),
        **moment_tags("Study", None if taken else exam.start),
        "StudyInstanceUID": generate_uid(None),
        "FrameOfReferenceUID": generate_uid(None),
        **({"PatientWeight": exam.weight_kg} if exam.weight_kg else {}),
        **taken,
    }


def position_tags(position: Position | None) -> Tags:
    """Give how the patient lay. PET has codes for this, which exclude PatientPosition."""
    lying, end = [], []
    if position:
        side = {"PatientOrientationModifierCodeSequence": [_code(position[2])]}
        lying, end = [_code("lying") | side], [_code(position[:2])]
    return {"PatientOrientationCodeSequence": lying, "PatientGantryRelationshipCodeSequence": end}


def _code(name: str) -> Tags:
    value, meaning = _CODES[name]
    return {"CodeValue": value, "CodingSchemeDesignator": "SCT", "CodeMeaning": meaning}


def exam_tags(exam: Exam, unit: str, tracer_name: str, now: datetime) -> Tags:
    """Give the corrections, the dose, and the series' time, which readers take as the start.

    A series must have a time. If the start is not known, that is `now`, and no injection is given.
    The time zone of `now`, if it has one, is that of all the series' times.
    """
    injection, units = exam.injection if exam.start else None, dicom_unit(unit)[0]
    tracer = {
        "Radiopharmaceutical": tracer_name,
        "RadiopharmaceuticalStartTime": injection and f"{injection:%H%M%S.%f}",
        "RadiopharmaceuticalStartDateTime": injection and f"{injection:%Y%m%d%H%M%S.%f}",
        "RadionuclideTotalDose": exam.dose_mbq and exam.dose_mbq * 1e6,
        "RadionuclideHalfLife": exam.half_life_s,
    }
    known: Tags = {key: value for key, value in tracer.items() if value}
    corrected = [word for name, word in CORRECTIONS.items() if name in exam.corrections]
    return {
        **moment_tags("Series", exam.start or now),
        **({"TimezoneOffsetFromUTC": f"{now:%z}"} if now.tzinfo else {}),
        "Units": units,
        **({"SUVType": kind} if (kind := suv_type(unit)) else {}),
        "CorrectedImage": corrected + ["DCAL"] * (units == "BQML") or None,
        "DecayCorrection": "START" if "decay" in exam.corrections else "NONE",
        "RadiopharmaceuticalInformationSequence": (
            [known | {"RadionuclideCodeSequence": []}] if known else []
        ),
    }


def timing_tags(exam: Exam, z_mm: float) -> Tags:
    """Give when the slice at RAS height `z_mm` was scanned: in a stitched image, its nearest bed.

    The reference time is that at which the decaying source has its mean activity in the frame.
    """
    nearest = min(exam.beds, key=lambda bed: abs(bed[0] - z_mm), default=None)
    start_s, end_s = nearest[1:] if nearest else exam.times_s or (0.0, 0.0)
    duration_ms = round(1000 * (end_s - start_s))
    factor, reference_s = exam.scale().decay_factor((start_s, start_s + duration_ms / 1000))
    if exam.scale().half_life_s and reference_s > _EARLIER_S:
        reference_s -= _EARLIER_S
    return {
        **moment_tags("Acquisition", exam.start and exam.start + timedelta(seconds=start_s)),
        "ActualFrameDuration": duration_ms if 0 < duration_ms <= _MOST_MS else None,
        "FrameReferenceTime": 1000 * reference_s,
        **({"DecayFactor": factor} if "decay" in exam.corrections else {}),
    }


def moment_tags(event: str, moment: datetime | None) -> Tags:
    """Give the date and the time of an event that DICOM names, such as "Series"."""
    return {
        f"{event}Date": moment and f"{moment:%Y%m%d}",
        f"{event}Time": moment and f"{moment:%H%M%S.%f}",
    }
