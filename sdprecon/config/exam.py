"""The schema of `input.exam`: the facts that turn an image in Bq/ml into SUV."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Annotated

from pydantic import BeforeValidator, Field, model_validator

from sdprecon.config.fields import Positive, Section
from sdprecon.errors import InputError, quoted
from sdprecon.formats.exam import Correction, Exam

# A date alone would pass for midnight, and a time zone could not be compared with DICOM's times.
_MOMENT = re.compile(r"[12]\d{3}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?")


def _moment(value: object) -> str:
    with suppress(ValueError):
        if _MOMENT.fullmatch(text := str(value).strip()):
            return datetime.fromisoformat(text).isoformat(" ")
    raise InputError(
        "expected a date and a time with no time zone, such as 2026-03-02 09:05:00, "
        f"not {quoted(str(value))}"
    )


Moment = Annotated[str, BeforeValidator(_moment)]


class ExamSection(Section):
    """What `export` writes for SUV. It overrides a raw file's header."""

    start: Moment | None = None
    """The date and time at which the scan began, such as 2026-03-02 10:00:00."""
    injection: Moment | None = None
    """The date and time of the injection, by the same clock; it needs `start`."""
    dose_mbq: Annotated[Positive, Field(lt=1e5)] | None = None
    """The injected activity in MBq, at the time of the injection."""
    weight_kg: Annotated[Positive, Field(lt=1000)] | None = None
    """The weight of the patient, or of a phantom's filling."""
    corrections: tuple[Correction, ...] = ()
    """What your own terms already cover, of attenuation, decay, normalisation, randoms, scatter."""

    @model_validator(mode="after")
    def _one_clock(self) -> ExamSection:
        if self.injection and not self.start:
            raise InputError("injection needs start, read from the same clock")
        return self

    def exam(self) -> Exam:
        """Give it as an `Exam`."""
        start, injection = (
            datetime.fromisoformat(text) if text else None for text in (self.start, self.injection)
        )
        return Exam(start, injection, self.dose_mbq, self.weight_kg, corrections=self.corrections)
