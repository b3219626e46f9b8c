"""Writes the JSON sidecar that the Brain Imaging Data Structure (BIDS) puts beside a PET image.

A field is written only if it is known. `missing_fields` lists the required ones that are not.
"""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from sdprecon.corrections.scale import Times
from sdprecon.errors import InputError, quoted, reading
from sdprecon.formats.exam import Exam

Fields = dict[str, Any]

MOST_BYTES = 2**22
_REQUIRED = """
    Manufacturer ManufacturersModelName Units TracerName TracerRadionuclide InjectedRadioactivity
    InjectedRadioactivityUnits InjectedMass InjectedMassUnits SpecificRadioactivity
    SpecificRadioactivityUnits ModeOfAdministration TimeZero ScanStart InjectionStart
    FrameTimesStart FrameDuration AcquisitionMode ImageDecayCorrected ImageDecayCorrectionTime
    ReconMethodName ReconMethodParameterLabels ReconFilterType AttenuationCorrection
"""
_OF_INFUSIONS = (
    "InfusionRadioactivity InfusionStart InfusionSpeed InfusionSpeedUnits InjectedVolume"
)
# These describe one reconstruction of a scan, so another's are never copied.
_OF_AN_IMAGE = re.compile(
    r"Units|Frame.*|Recon.*|ImageDecay.*|Attenuation.*|Scatter.*|ScaleFactor|DecayCorrectionFactor"
    r"|(Prompt|Singles|Random)Rate"
)
_FROM_TIME_ZERO = "InjectionStart", "InjectionEnd", "InfusionStart", "PharmaceuticalDoseTime"


def sidecar_of(image: Path) -> Path:
    """Give the path of the sidecar that goes with a NIfTI file."""
    return image.with_name(re.sub(r"(?i)\.(nii(\.gz)?|hdr|img)$", "", image.name) + ".json")


def read_fields(path: Path) -> Fields:
    """Read a sidecar as it is."""
    with reading(path, "a BIDS sidecar"):
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(f"{path}: has {size:,} bytes, and a sidecar may have {MOST_BYTES:,}")
        fields = json.loads(path.read_bytes())
    if not isinstance(fields, dict):
        raise InputError(f"{path}: expected the named fields of a BIDS sidecar")
    return fields


def fields_of_scan(given: Mapping[str, Any], drop_others: bool = False) -> Fields:
    """Check a user's fields about the tracer, the scanner and the times, and give them.

    Those about an image are refused, or with `drop_others` left out.
    """
    fields = {}
    for name, value in given.items():
        if not _OF_AN_IMAGE.fullmatch(name):
            fields[name] = value
        elif not drop_others:
            raise InputError(f"{name} describes the image, and sdprecon writes it")
    try:
        fields = json.loads(json.dumps(fields, allow_nan=False))
    except ValueError, TypeError, RecursionError:
        raise InputError("its fields must be text, finite numbers, or lists of those") from None
    if "TimeZero" in fields and not _time_of_day(fields["TimeZero"]):
        raise InputError(f"TimeZero: expected hh:mm:ss, not {quoted(fields['TimeZero'])}")
    for name in fields.keys() & {"ScanStart", *_FROM_TIME_ZERO[:3]}:
        if not _is_seconds(fields[name]):
            raise InputError(f"{name}: expected seconds, not {quoted(fields[name])}")
    return fields


def _is_seconds(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9


def _time_of_day(text: object) -> datetime | None:
    found = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d):([0-5]\d)", str(text))
    return datetime(2000, 1, 1, int(found[1]), int(found[2]), int(found[3])) if found else None


def sidecar(exam: Exam, frames_s: Sequence[Times], unit: str, method: Mapping[str, Any]) -> Fields:
    """Give the sidecar of a dynamic image. Its `TimeZero` is the scan's start.

    `method` has the fields that say how it was reconstructed. Without them the image is not ours,
    so a correction that the exam does not list may still have been made.
    """
    # A frame may begin before the first event, which is the start if none was stated.
    fields = exam.bids | _times(exam) | {"ScanStart": _rounded(min(frames_s[0][0], 0))}
    if exam.dose_mbq:
        fields |= {"InjectedRadioactivity": exam.dose_mbq, "InjectedRadioactivityUnits": "MBq"}
    if unit or method:
        fields["Units"] = re.sub(r"/ml\b", "/mL", unit) or "arbitrary"
    fields["FrameTimesStart"] = [_rounded(start) for start, _ in frames_s]
    fields["FrameDuration"] = [_rounded(end - start) for start, end in frames_s]
    corrected, scale = "decay" in exam.corrections, exam.scale()
    if corrected or method:
        fields |= {"ImageDecayCorrected": corrected, "ImageDecayCorrectionTime": 0}
    if scale.half_life_s:
        fields["DecayCorrectionFactor"] = [scale.decay_factor(frame)[0] for frame in frames_s]
    if "attenuation" in exam.corrections:
        fields["AttenuationCorrection"] = "corrected, within the system model"
    elif method:
        fields["AttenuationCorrection"] = "none stated"
    return fields | dict(method)


def _times(exam: Exam) -> Fields:
    """The user's times count from their own TimeZero, and are moved to count from the start."""
    given, times = exam.bids, dict[str, Any]()
    late_s = given.get("ScanStart", 0)
    for name in given.keys() & _FROM_TIME_ZERO:
        if _is_seconds(given[name]):
            times[name] = _rounded(given[name] - late_s)
    zero = _time_of_day(given.get("TimeZero"))
    if start := exam.start or (zero and zero + timedelta(seconds=late_s)):
        times["TimeZero"] = f"{start:%H:%M:%S}"
    if exam.waited_s is not None:
        times["InjectionStart"] = _rounded(-exam.waited_s)
    return dict(sorted(times.items()))


def _rounded(seconds: float) -> float:
    return round(seconds, 6) + 0


def missing_fields(fields: Mapping[str, Any]) -> list[str]:
    """List the fields that BIDS requires of a PET image, and that a sidecar lacks."""
    infused = fields.get("ModeOfAdministration") == "bolus-infusion"
    required = _REQUIRED.split() + (_OF_INFUSIONS.split() if infused else [])
    return [name for name in required if name not in fields]
