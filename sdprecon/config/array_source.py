"""The schema of one array among a description's terms."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, model_validator

from sdprecon.config.fields import Count, FilePath, NonNegative, Section, Whole
from sdprecon.errors import InputError, quoted, suggestion
from sdprecon.formats.arrays import Raw, Shape, StoredArray, open_array
from sdprecon.formats.text import DECIMAL

_AXIS_NAMES = {
    "view": ("view", "views", "angle", "angles", "angular"),
    "bin": ("bin", "bins", "radial", "tangential"),
    "plane": ("plane", "planes", "axial", "sinogram", "sinograms", "slice", "slices"),
    "tof": ("tof",),
}


_AXES = {word: axis for axis, words in _AXIS_NAMES.items() for word in words}


def _axes(value: object) -> object:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list | tuple):
        return value
    for word in words:
        if str(word).lower() not in _AXES:
            raise InputError(
                f"{quoted(word)} is not one of view, bin, plane and tof{suggestion(word, _AXES)}"
            )
    axes = tuple(_AXES[word.lower()] for word in words)
    if len(set(axes)) < len(axes):
        raise InputError("an axis is named twice")
    return axes


Axes = Annotated[tuple[str, ...], BeforeValidator(_axes)]


class ArraySource(Section):
    """An array. A bare path stands for `file`, and a bare number for `value`."""

    file: FilePath | None = None
    """A NumPy, MATLAB, HDF5, CSV, Excel, TIFF, PNG, image, Interfile .hs or raw binary file."""
    value: NonNegative | None = None
    """A constant for every line, instead of `file`."""
    variable: str | None = None
    """The array's name, in a file that holds several."""
    key: str | None = None
    """Another word for `variable`."""
    axes: Axes | None = None
    """This array's axes, where they differ from `input.axes`."""
    dtype: str | None = None
    """Raw binary: the number type, such as float32 or '>i2' (big-endian)."""
    shape: tuple[Count, ...] | None = None
    """Raw binary: the sizes; by default those of the named axes."""
    offset: Whole = 0
    """Raw binary: bytes to skip at the start, which may pick one of several frames."""
    frames: Count | None = None
    """Raw binary: how many frames the file holds; needed to read the first of several."""
    order: Literal["C", "F"] = "C"
    """Raw binary: C if the last axis is fastest, F (MATLAB, Fortran) if the first is."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, given: Any) -> Any:
        if isinstance(given, dict | list | ArraySource):
            return given
        number = re.fullmatch(rf"{DECIMAL}([,/]{DECIMAL})?", str(given))
        return {"value" if number else "file": given}

    @model_validator(mode="after")
    def _one_source(self) -> ArraySource:
        if (self.file is None) == (self.value is None):
            raise InputError("give either file or value")
        if self.variable and self.key:
            raise InputError("give either variable or key")
        if self.dtype is None and (self.shape or self.offset or self.frames or self.order != "C"):
            raise InputError(
                "shape, offset, frames and order describe raw binary, which needs dtype"
            )
        return self

    @property
    def is_bare(self) -> bool:
        """Whether only a file's name is given."""
        return self.model_dump(exclude_defaults=True).keys() == {"file"}

    def open(self, shape: Shape | None = None) -> StoredArray:
        """Open the array in `file`.

        `shape` is used only for raw binary that is given none. Its first size may be -1, for as
        many rows as the file holds.
        """
        raw = None
        if self.dtype:
            raw = Raw(self.dtype, self.shape or shape, self.offset, self.order, self.frames)
        return open_array(Path(str(self.file)), self.variable or self.key, raw)
