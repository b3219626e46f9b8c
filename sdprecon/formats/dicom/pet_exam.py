"""Reads when a DICOM PET series was scanned, and the time to which its values are corrected.

The rules are those of the Image Biomarker Standardisation Initiative for computing SUV.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from typing import Any, NamedTuple

from sdprecon.corrections.scale import Scale
from sdprecon.errors import InputError
from sdprecon.formats.dicom.pet_tags import CORRECTIONS
from sdprecon.formats.exam import Exam, comparable

_LEAST_BQ = 1e4  # enhanced PET gives the dose in MBq, and so do some writers of the plain kind
_LEAST_GRAMS = 1000  # some writers give the weight in grams
_SCAN_STARTS = {"SIEMENS": 0x00711022, "GE": 0x0009100D}  # private attributes, by manufacturer
_DATE_TIME = re.compile(r"(\d{8})(\d{4}[\d.]*)([+-]\d{4})?")


class Acquisition(NamedTuple):
    """When the slice at the RAS height `z_mm` was scanned. `seconds` is 0 if that is not stated."""

    z_mm: float
    start: datetime
    seconds: float


def first_item(holder: Any, name: str) -> Any:
    """Give the first item of a sequence, or an empty one."""
    return (holder.get(name) or [{}])[0]


def text_of(holder: Any, name: str) -> str:
    """Give an attribute as text, which is empty if it is missing."""
    return str(holder.get(name) or "")


def positive(holder: Any, name: str) -> float | None:
    """Give an attribute's value if it is a positive number."""
    with suppress(ValueError, TypeError):
        number = float(holder.get(name))
        return number if 0 < number < 1e30 else None
    return None


def zone_of(header: Any) -> tzinfo | None:
    """Give the time zone of all the file's dates and times, if it states one."""
    return _zone(text_of(header, "TimezoneOffsetFromUTC"))


def _zone(text: str) -> tzinfo | None:
    if re.fullmatch(r"[+-](0\d|1[0-4])[0-5]\d", text.strip()):
        return datetime.strptime(text.strip(), "%z").tzinfo
    return None


def weight_kg(header: Any) -> float | None:
    """Give the patient's weight."""
    weight = positive(header, "PatientWeight")
    return weight / 1000 if weight and weight >= _LEAST_GRAMS else weight


def acquisitions(headers: Sequence[Any]) -> tuple[Acquisition, ...]:
    """Give the times of those files that state theirs."""
    return tuple(filter(None, map(_acquisition, headers)))


def _acquisition(header: Any) -> Acquisition | None:
    start = _moment_of(header, "Acquisition")
    z_mm = float((header.get("ImagePositionPatient") or [0] * 3)[2])
    seconds = (positive(header, "ActualFrameDuration") or 0) / 1000
    return Acquisition(z_mm, start, seconds) if start else None


def examination(headers: Sequence[Any]) -> Exam:
    """Give the start of the whole examination, with the injection, the dose and the half-life.

    A series that was reconstructed later may bear that time, so the earliest time counts.
    """
    first = headers[0]
    times = [_moment_of(header, event) for header in headers for event in ("Series", "Acquisition")]
    start = min(filter(None, times), default=None)
    tracer = first_item(first, "RadiopharmaceuticalInformationSequence")
    dose, half_life_s = (
        positive(tracer, f"Radionuclide{name}") for name in ("TotalDose", "HalfLife")
    )
    return Exam(
        start,
        _injection(tracer, start, half_life_s) if start else None,
        dose / 1e6 if dose and dose >= _LEAST_BQ else dose,
        weight_kg(first),
        half_life_s,
    )


def frame_exams(frames: Sequence[Sequence[Any]]) -> list[Exam]:
    """Give the facts of each time frame's values, from the headers of its slices.

    If the values are corrected for decay, `start` is the time that they are corrected to. Where
    that cannot be told, the start is left out, so that no SUV is computed from a wrong one.
    """
    headers = [header for frame in frames for header in frame]
    exam, first = examination(headers), headers[0]
    if "DecayCorrected" in first:  # enhanced PET says each of these in an attribute of its own
        done = [name for name in CORRECTIONS if first.get(f"{name.title()}Corrected") == "YES"]
        reference = _date_time(text_of(first, "DecayCorrectionDateTime"), zone_of(first))
        return [replace(exam, start=reference, corrections=tuple(done))] * len(frames)
    stated, method = str(first.get("CorrectedImage") or ""), text_of(first, "DecayCorrection")
    done = [name for name, word in CORRECTIONS.items() if word in re.findall(r"\w+", stated)]
    done = [name for name in done if name != "decay"] + ["decay"] * (method in ("START", "ADMIN"))
    start = exam.start
    if method == "ADMIN":
        start = exam.injection
    elif method == "START":
        start = _decay_reference(headers, exam.half_life_s)
    exam = replace(exam, start=start, corrections=tuple(done))
    return [_timed(exam, acquisitions(frame)) for frame in frames]


def _timed(exam: Exam, slices: Sequence[Acquisition]) -> Exam:
    if not (exam.start and slices and comparable(exam.start, *(each.start for each in slices))):
        return exam
    late_s = [(each.start - exam.start).total_seconds() for each in slices]
    beds = [(one.z_mm, late, late + one.seconds) for one, late in zip(slices, late_s, strict=True)]
    times_s = min(bed[1] for bed in beds), max(bed[2] for bed in beds)
    several = len({bed[1:] for bed in beds}) > 1
    return replace(exam, times_s=times_s, beds=tuple(beds) if several else ())


def _decay_reference(headers: Sequence[Any], half_life_s: float | None) -> datetime | None:
    """The series' time, unless it is later than the scan, or is not what the frames count from."""
    series = _moment_of(headers[0], "Series")
    timed = [(found, header) for header in headers if (found := _acquisition(header))]
    if not timed:
        return series
    earliest, header = min(timed, key=lambda pair: pair[0].start)
    if series == earliest.start:
        return series
    maker = text_of(header, "Manufacturer").upper()
    for name, tag in _SCAN_STARTS.items():
        if maker.startswith(name) and tag in header:
            value = header[tag].value
            text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
            if stated := _date_time(text.strip(" \0"), earliest.start.tzinfo):
                return stated
    with suppress(ValueError, TypeError, OverflowError, InputError):
        before_s = float(header.get("FrameReferenceTime")) / 1000
        if maker.startswith("GE"):  # it counts to the frame's start, and not to its mean activity
            return earliest.start - timedelta(seconds=before_s)
        if earliest.seconds and half_life_s:
            mean_s = Scale(half_life_s=half_life_s).decay_factor((0, earliest.seconds))[1]
            return earliest.start - timedelta(seconds=round(before_s - mean_s, 3))
    return series if series and series < earliest.start else None


def _injection(tracer: Any, start: datetime, half_life_s: float | None) -> datetime | None:
    """A date that anonymising has changed gives way to the time of day, if the isotope is brief."""
    stated = _date_time(text_of(tracer, "RadiopharmaceuticalStartDateTime"), start.tzinfo)
    if stated and start.tzinfo:
        stated = stated.astimezone(start.tzinfo)
    lasting = (half_life_s or math.inf) > 6 * 3600
    if stated and (lasting or abs(start - stated) < timedelta(days=1)):
        return stated
    time = f"{stated:%H%M%S.%f}" if stated else text_of(tracer, "RadiopharmaceuticalStartTime")
    same_day = _moment(f"{start:%Y%m%d}", time, start.tzinfo)
    if not same_day or (half_life_s and lasting):  # the uptake may then have taken days
        return None
    # A dynamic scan may begin just before its injection; any later time was on the day before.
    return same_day - timedelta(days=1) if same_day - start > timedelta(hours=1) else same_day


def _moment_of(header: Any, event: str) -> datetime | None:
    date, time = (text_of(header, event + part) for part in ("Date", "Time"))
    return _moment(date, time, zone_of(header))


def _date_time(text: str, zone: tzinfo | None) -> datetime | None:
    """Its own zone counts only if the file's other times have one, to which it can be compared."""
    found = _DATE_TIME.fullmatch(text.strip())
    return _moment(found[1], found[2], zone and (_zone(found[3] or "") or zone)) if found else None


def _moment(date: str, time: str, zone: tzinfo | None) -> datetime | None:
    from pydicom.valuerep import DA, TM

    with suppress(ValueError, TypeError):
        return datetime.combine(DA(date), TM(time.replace(":", "")), zone)
    return None
