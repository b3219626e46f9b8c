"""The schema of an attenuation map."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from sdprecon.config.fields import FilePath, Number, Section


class AttenuationMap(Section):
    """An image of attenuation at 511 keV. A bare path stands for `file`."""

    file: FilePath
    """An image in any format, such as NIfTI or a DICOM CT series."""
    unit: Literal["1/cm", "1/mm", "1e-4/cm", "HU"] | None = None
    """Needed unless the file or its values leave no doubt. The mMR's maps are in 1e-4/cm."""
    kvp: Annotated[Number, Field(ge=20, le=200)] | None = None
    """For HU: the voltage of the CT's tube; by default that in DICOM, or else 120."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        return given if isinstance(given, dict | list | cls) else {"file": given}
