"""The schema of an attenuation map."""

from typing import Any, Literal

from pydantic import model_validator

from sdprecon.config.fields import FilePath, Section


class AttenuationMap(Section):
    """An image of attenuation at 511 keV. A bare path stands for `file`."""

    file: FilePath
    """A NIfTI or Interfile image, or a DICOM CT series."""
    unit: Literal["1/cm", "1/mm", "HU"] | None = None
    """Needed unless the file or its values leave no doubt."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        return given if isinstance(given, dict | list | cls) else {"file": given}
