"""Reads whom and which examination a DICOM series is of, so that another series can join it."""

import logging
import warnings
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError, reading
from sdprecon.formats.dicom.image import time_frames
from sdprecon.formats.dicom.pet_exam import (
    Acquisition,
    acquisitions,
    examination,
    first_item,
    frame_exams,
    text_of,
    weight_kg,
    zone_of,
)
from sdprecon.formats.dicom.series import series
from sdprecon.formats.exam import Exam

# Archives match by these, so they are copied even where they break the standard's rules.
_IDENTITY = "PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"
_DETAILS = """
    IssuerOfPatientID PatientBirthDate PatientSex PatientAge PatientSize StudyDate StudyTime
    StudyID StudyDescription AccessionNumber ReferringPhysicianName PositionReferenceIndicator
    Laterality
"""
BUILD = "PatientSize", "PatientSex"
_ENDS = {"102540008": "HF", "F-10470": "HF", "102541007": "FF", "F-10480": "FF"}
_SIDES = {"40199007": "S", "F-10340": "S", "1240000": "P", "F-10310": "P"}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Subject:
    """What a series says of its patient and study.

    `tags` has the attributes that every series of the study repeats, as text by their keywords.
    `exam` has the weight, and for PET the times and the dose. `position` is such as FFS.
    `acquisitions` says when each PET slice was scanned, and `zone` is that of all its times.
    """

    tags: dict[str, str]
    exam: Exam
    modality: str
    position: str | None
    tracer: str
    files: tuple[Path, ...]
    acquisitions: tuple[Acquisition, ...]
    zone: tzinfo | None


def read_subject(path: Path) -> Subject:
    """Read the series at `path`, whose slices must share one study and one frame of reference."""
    files = series(path)
    headers = list(files.values())
    first = headers[0]
    with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
        for name in ("StudyInstanceUID", "FrameOfReferenceUID"):
            stated = {text_of(header, name) for header in headers}
            if "" in stated or len(stated) > 1:
                cause = "has no" if stated == {""} else "has more than one"
                raise InputError(f"{path}: {cause} {name}, so no series can be fused with it")
        tags = {name: text_of(first, name) for name in _IDENTITY}
        tags |= {name: text for name in _DETAILS.split() if (text := _valid(path, first, name))}
        tracer, modality = (
            first_item(first, "RadiopharmaceuticalInformationSequence"),
            first.Modality,
        )
        times: tuple[Acquisition, ...] = ()
        exam = Exam(weight_kg=weight_kg(first))
        if modality == "PT":
            exam, times = examination(headers), acquisitions(headers)
        exam = replace(exam, frame_uid=tags["FrameOfReferenceUID"])
        name = _valid(path, tracer, "Radiopharmaceutical")
        return Subject(
            tags, exam, str(modality), _position(first), name, tuple(files), times, zone_of(first)
        )


def read_build(path: Path) -> dict[str, str]:
    """Read the patient's size and sex, without which an SUV by lean mass or area is not defined."""
    first = next(iter(series(path).values()))
    with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
        return {name: text for name in BUILD if (text := _valid(path, first, name))}


def _valid(path: Path, holder: Any, name: str) -> str:
    """A value that breaks the standard is left out, or else our series would break it too."""
    from pydicom import DataElement, config, datadict

    try:
        if text := text_of(holder, name):
            DataElement(name, datadict.dictionary_VR(name), text, validation_mode=config.RAISE)
    except ValueError, TypeError, OverflowError:
        _log.warning(f"{path}: its {name} is not valid DICOM, and is left out")
        return ""
    return text


def _position(header: Any) -> str | None:
    """PET gives the position as codes, where CT has a word."""
    lying = first_item(header, "PatientOrientationCodeSequence")
    side = first_item(lying, "PatientOrientationModifierCodeSequence").get("CodeValue")
    end = first_item(header, "PatientGantryRelationshipCodeSequence").get("CodeValue")
    coded = _ENDS[end] + _SIDES[side] if end in _ENDS and side in _SIDES else None
    return text_of(header, "PatientPosition").strip().upper() or coded


def read_frame_exams(path: Path) -> list[Exam]:
    """Read what a series says of the values of each of its time frames; only PET says anything."""
    headers = series(path)
    frames = [[headers[one.file] for one in frame] for frame in time_frames(path)]
    with reading(path, "DICOM"), warnings.catch_warnings(action="ignore"):
        is_pet = frames[0][0].get("Modality") == "PT"
        return frame_exams(frames) if is_pet else [Exam()] * len(frames)
