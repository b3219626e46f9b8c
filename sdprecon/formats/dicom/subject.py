"""Reads whom and which examination a DICOM series is of, so that another series can join it."""

import logging
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError, reading
from sdprecon.formats.dicom.series import series
from sdprecon.formats.exam import Exam

# Archives match by these, so they are copied even where they break the standard's rules.
_IDENTITY = "PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"
_DETAILS = """
    IssuerOfPatientID PatientBirthDate PatientSex PatientAge PatientSize StudyDate StudyTime
    StudyID StudyDescription AccessionNumber ReferringPhysicianName PositionReferenceIndicator
    Laterality TimezoneOffsetFromUTC
"""
_ENDS = {"102540008": "HF", "F-10470": "HF", "102541007": "FF", "F-10480": "FF"}
_SIDES = {"40199007": "S", "F-10340": "S", "1240000": "P", "F-10310": "P"}
_LEAST_BQ = 1e4  # enhanced PET gives the dose in MBq, and so do some writers of the plain kind
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Subject:
    """What a series says of its patient and study.

    `tags` has the attributes that every series of the study repeats, as text by their keywords.
    `exam` has the weight, and for PET the times and the dose. `position` is such as FFS.
    """

    tags: dict[str, str]
    exam: Exam
    modality: str
    position: str | None
    tracer: str
    files: tuple[Path, ...]


def read_subject(path: Path) -> Subject:
    """Read the series at `path`, whose slices must share one study and one frame of reference."""
    files = series(path)
    headers = list(files.values())
    first = headers[0]
    with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
        for name in ("StudyInstanceUID", "FrameOfReferenceUID"):
            stated = {_text(header, name) for header in headers}
            if "" in stated or len(stated) > 1:
                cause = "has no" if stated == {""} else "has more than one"
                raise InputError(f"{path}: {cause} {name}, so no series can be fused with it")
        tags = {name: _text(first, name) for name in _IDENTITY}
        tags |= {name: text for name in _DETAILS.split() if (text := _valid(path, first, name))}
        tracer, modality = _item(first, "RadiopharmaceuticalInformationSequence"), first.Modality
        exam = _of_pet(headers, tracer) if modality == "PT" else Exam()
        exam = replace(
            exam, weight_kg=_positive(first, "PatientWeight"), frame_uid=tags["FrameOfReferenceUID"]
        )
        name = _valid(path, tracer, "Radiopharmaceutical")
        return Subject(tags, exam, str(modality), _position(first), name, tuple(files))


def _item(holder: Any, name: str) -> Any:
    return (holder.get(name) or [{}])[0]


def _text(holder: Any, name: str) -> str:
    return str(holder.get(name) or "")


def _valid(path: Path, holder: Any, name: str) -> str:
    """A value that breaks the standard is left out, or else our series would break it too."""
    from pydicom import DataElement, config, datadict

    try:
        if text := _text(holder, name):
            DataElement(name, datadict.dictionary_VR(name), text, validation_mode=config.RAISE)
    except ValueError, TypeError, OverflowError:
        _log.warning(f"{path}: its {name} is not valid DICOM, and is left out")
        return ""
    return text


def _positive(holder: Any, name: str) -> float | None:
    with suppress(ValueError, TypeError):
        number = float(holder.get(name))
        return number if 0 < number < 1e30 else None
    return None


def _position(header: Any) -> str | None:
    """PET gives the position as codes, where CT has a word."""
    lying = _item(header, "PatientOrientationCodeSequence")
    side = _item(lying, "PatientOrientationModifierCodeSequence").get("CodeValue")
    end = _item(header, "PatientGantryRelationshipCodeSequence").get("CodeValue")
    coded = _ENDS[end] + _SIDES[side] if end in _ENDS and side in _SIDES else None
    return _text(header, "PatientPosition").strip().upper() or coded


def _of_pet(headers: list[Any], tracer: Any) -> Exam:
    """A series that was reconstructed later may bear that time, so the earliest time counts."""
    times = [
        _moment(_text(header, f"{event}Date"), _text(header, f"{event}Time"))
        for header in headers
        for event in ("Series", "Acquisition")
    ]
    start = min(filter(None, times), default=None)
    dose = _positive(tracer, "RadionuclideTotalDose")
    return Exam(
        start,
        _injection(tracer, start) if start else None,
        dose / 1e6 if dose and dose >= _LEAST_BQ else dose,
        half_life_s=_positive(tracer, "RadionuclideHalfLife"),
    )


def _injection(tracer: Any, start: datetime) -> datetime | None:
    whole = _text(tracer, "RadiopharmaceuticalStartDateTime")
    if stated := _moment(whole[:8], whole[8:].replace("-", "+").partition("+")[0]):
        return stated
    same_day = _moment(f"{start:%Y%m%d}", _text(tracer, "RadiopharmaceuticalStartTime"))
    # A dynamic scan may begin just before its injection; any later time was on the day before.
    if same_day and same_day - start > timedelta(hours=1):
        return same_day - timedelta(days=1)
    return same_day


def _moment(date: str, time: str) -> datetime | None:
    from pydicom.valuerep import DA, TM

    with suppress(ValueError, TypeError):
        return datetime.combine(DA(date), TM(time.replace(":", "")))
    return None
