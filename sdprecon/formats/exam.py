"""What is known of a scan besides its counts: its times, the dose, and what has been corrected."""

from dataclasses import asdict, dataclass, field, fields, replace
from datetime import datetime
from itertools import pairwise
from typing import Any, Literal, get_args

from sdprecon.corrections.scale import Scale
from sdprecon.errors import InputError

FORMAT_VERSION = 1
Correction = Literal["attenuation", "decay", "normalisation", "randoms", "scatter"]


@dataclass(frozen=True)
class Exam:
    """The facts that a viewer needs beside an image. Whatever is not known is None or empty.

    `start` is the date and time at which the scan began, which is time 0. The counts were taken
    over `times_s`, counted from then, and an image that has "decay" among its `corrections` shows
    the activity at time 0.

    `dose_mbq` is the activity at `injection`. A date and time may have a time zone, as a header's
    has. Two can be compared only if both have one, or neither: see `comparable`.

    `frame_uid` is the DICOM frame of reference of the CT that placed the scan. In a stitched image,
    `beds` has each position's RAS z in mm, followed by its own two times.
    """

    start: datetime | None = None
    injection: datetime | None = None
    dose_mbq: float | None = None
    weight_kg: float | None = None
    half_life_s: float | None = None
    times_s: tuple[float, float] | None = None
    corrections: tuple[str, ...] = ()
    frame_uid: str | None = None
    beds: tuple[tuple[float, float, float], ...] = ()
    bids: dict[str, Any] = field(default_factory=dict, hash=False)
    """Other facts of the tracer and the scanner, by the names of a BIDS sidecar's fields."""
    total_of_s: float | None = None
    """The seconds of counting that the image is the total of, unless it is a rate."""
    clock_start_s: float | None = None
    """What the events' own clock read at the scan's start, unless that is 0."""

    def over(self, other: Exam) -> Exam:
        """Give these facts, completed by those of `other`.

        Another start sets the other's injection aside, unless time zones tell how the two clocks
        differ: a Siemens header counts in GMT, and people in local time.
        """
        own = {key: value for key, value in vars(self).items() if value}
        zoned = all(moment and moment.tzinfo for moment in (self.start, other.injection))
        if self.start and other.start and self.start != other.start and not zoned:
            own["injection"] = self.injection
        own["corrections"] = tuple(sorted({*self.corrections, *other.corrections}))
        own["bids"] = other.bids | self.bids
        return replace(other, **own)

    @property
    def waited_s(self) -> float | None:
        """How long after the injection the scan began, if both were timed by comparable clocks."""
        if self.start and self.injection and comparable(self.start, self.injection):
            return (self.start - self.injection).total_seconds()
        return None

    @property
    def beds_overlap(self) -> bool:
        """Whether bed positions seem to have been scanned at once, beyond any rounding."""
        times = sorted(bed[1:] for bed in self.beds if bed[2] > bed[1])
        return any(
            end - next_start > min(1.0, (end - start) / 2)
            for (start, end), (next_start, _) in pairwise(times)
        )

    def scale(self, unit: str = "") -> Scale:
        """Give as much of the scale of an image in `unit` as joining and exporting it need."""
        half_life_s = self.half_life_s if "decay" in self.corrections else None
        spans_s = (self.times_s,) if self.times_s else ()
        return Scale(unit, spans_s, False, half_life_s, self.start, self.clock_start_s or 0.0)

    def record(self) -> dict[str, Any]:
        """Give what is known as plain values, for run.json or a dataset YAML."""
        known = {key: value for key, value in asdict(self).items() if value}
        times = {key: str(value) for key, value in known.items() if isinstance(value, datetime)}
        return {"format_version": FORMAT_VERSION, **known, **times}


def comparable(*moments: datetime) -> bool:
    """Tell whether all of these have a time zone, or none of them."""
    return len({moment.tzinfo is None for moment in moments}) <= 1


def exam_from_record(record: object) -> Exam:
    """Undo `Exam.record`. Anything without a `format_version` is not one, and says nothing."""
    if not isinstance(record, dict) or "format_version" not in record:
        return Exam()
    try:
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(f"format version {version} is newer than this sdprecon reads")
        names = [each.name for each in fields(Exam) if record.get(each.name) is not None]
        return Exam(**{name: _value(name, record[name]) for name in names})
    except (TypeError, ValueError) as error:
        raise InputError(f"exam: {error}") from None


def _value(name: str, stored: Any) -> Any:
    match name:
        case "start" | "injection":
            return datetime.fromisoformat(stored)
        case "times_s":
            return _times(*stored)
        case "beds":
            return tuple((float(z), *_times(start, end)) for z, start, end in stored)
        case "corrections":
            return tuple(word for word in get_args(Correction) if word in stored)
        case "clock_start_s":
            return _times(stored, stored)[0]
        case "bids":
            return dict(stored)
        case "frame_uid":
            return str(stored)
    if not 0 < float(stored) < 1e30:
        raise ValueError(f"{name} must be positive, and is {stored}")
    return float(stored)


def _times(start_s: float, end_s: float) -> tuple[float, float]:
    if not abs(start_s) + abs(end_s) < 1e13 or start_s > end_s:
        raise ValueError(f"no scan runs from {start_s} to {end_s} s")
    return float(start_s), float(end_s)
