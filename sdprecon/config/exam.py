"""The schema of `input.exam`: the facts that turn an image in Bq/ml into SUV."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sdprecon.config.fields import FilePath, Positive, Section
from sdprecon.errors import InputError, naming, quoted
from sdprecon.formats.bids import fields_of_scan, read_fields
from sdprecon.formats.exam import Correction, Exam

# A date alone would pass for midnight. DICOM's time zones run from -12:00 to +14:00.
_ZONE = r"Z|-(0\d|1[01]):?[0-5]\d|-12:?00|\+(0\d|1[0-3]):?[0-5]\d|\+14:?00"
_MOMENT = re.compile(rf"([12]\d{{3}}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?) ?(?P<zone>{_ZONE})?")


def _moment(value: object) -> str:
    with suppress(ValueError):
        if found := _MOMENT.fullmatch(str(value).strip()):
            return datetime.fromisoformat(found[1] + (found["zone"] or "")).isoformat(" ")
    raise InputError(
        "expected a date and a time, such as 2026-03-02 09:05:00 or 2026-03-02 09:05:00+01:00, "
        f"not {quoted(str(value))}"
    )


Moment = Annotated[str, BeforeValidator(_moment)]


def _fields(given: dict[str, Any] | Path | None) -> dict[str, Any]:
    if not isinstance(given, Path):
        return fields_of_scan(given or {})
    with naming(given):
        return fields_of_scan(read_fields(given), drop_others=True)


def _checked_fields(given: dict[str, Any] | Path | None) -> dict[str, Any] | Path | None:
    _fields(given)
    return given


class ExamSection(Section):
    """What `export` writes for SUV. It overrides a raw file's header."""

    start: Moment | None = None
    """The date and time at which the scan began, as 2026-03-02 10:00:00, with any zone: +01:00."""
    injection: Moment | None = None
    """The date and time of the injection, by the same clock, or else both with a time zone."""
    dose_mbq: Annotated[Positive, Field(lt=1e5)] | None = None
    """The injected activity in MBq, at the time of the injection."""
    weight_kg: Annotated[Positive, Field(lt=1000)] | None = None
    """The weight of the patient, or of a phantom's filling."""
    corrections: tuple[Correction, ...] = ()
    """What your own terms already cover, of attenuation, decay, normalisation, randoms, scatter."""
    bids: Annotated[dict[str, Any] | FilePath | None, AfterValidator(_checked_fields)] = None
    """Other fields for a dynamic run's sidecar, such as TracerName; or a sidecar to copy."""

    @model_validator(mode="after")
    def _one_clock(self) -> ExamSection:
        if self.start and self.injection and self.exam().waited_s is None:
            raise InputError("give both start and injection a time zone, or neither")
        return self

    def exam(self) -> Exam:
        """Give it as an `Exam`."""
        start, injection = (
            datetime.fromisoformat(text) if text else None for text in (self.start, self.injection)
        )
        return Exam(
            start,
            injection,
            self.dose_mbq,
            self.weight_kg,
            corrections=self.corrections,
            bids=_fields(self.bids),
        )
