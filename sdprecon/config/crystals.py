"""The keys of the `scanner` section that describe a table of crystals, and reading that table."""

import functools
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdprecon.config.array_source import ArraySource
from sdprecon.config.fields import Count, NonNegative, Number, Positive, Section
from sdprecon.errors import InputError, naming
from sdprecon.geometry.crystals import Crystals, check_table_shape, crystals_from
from sdprecon.geometry.polygon import polygon_table

_LUT_ROW = 6 * 4  # bytes
Size = tuple[Positive, Positive]


class PolygonSection(Section):
    """A polygon of flat sides, each an array of blocks. Every pair is [across, along z]."""

    sides: Annotated[Count, Field(ge=2)]
    """Number of sides."""
    radius_mm: Positive
    """From the axis to the plane of a side's crystal centres."""
    crystals: tuple[Count, Count]
    """Crystals in a block."""
    blocks: tuple[Count, Count] = (1, 1)
    """Blocks in a side."""
    gap_mm: tuple[NonNegative, NonNegative] = (0.0, 0.0)
    """Between neighbouring blocks of a side."""
    angle_deg: Number = 0.0
    """The direction of the first side, from x towards y."""


def read_crystals(
    source: ArraySource | PolygonSection,
    size_mm: Size | None,
    field_radius_mm: float | None,
    axial_difference_mm: float | None,
    stops: int,
) -> Crystals:
    """Read or make the table, and check it. A command asks several times, so the last is kept."""
    if isinstance(source, PolygonSection):
        if stops > 1:
            raise InputError("stops needs a table that lists the crystals of every stop")
        return _read(source, None, size_mm, field_radius_mm, axial_difference_mm)
    if source.file is None or source.axes:
        raise InputError("crystals: expected a file with a row for each crystal, and no axes")
    found = source.file.stat()
    version = found.st_size, found.st_mtime_ns, found.st_ctime_ns
    with naming("crystals"), naming(source.file):
        return _read(source, version, size_mm, field_radius_mm, axial_difference_mm, stops)


@functools.lru_cache(maxsize=1)
def _read(
    source: ArraySource | PolygonSection,
    version: object,
    size_mm: Size | None,
    *limits: Any,
) -> Crystals:
    if not isinstance(source, PolygonSection):
        return crystals_from(_table(source), size_mm, *limits)
    if size_mm is None:
        raise InputError("polygon needs crystal_mm")
    with naming("polygon"):
        return crystals_from(polygon_table(crystal_mm=size_mm, **dict(source)), size_mm, *limits)


def _table(source: ArraySource) -> np.ndarray:
    assert source.file is not None
    if source.file.suffix.lower() == ".lut" and not source.dtype:  # CASToR's
        rows, rest = divmod(size := source.file.stat().st_size, _LUT_ROW)
        if rest or not rows:
            raise InputError(f"its {size:,} bytes are not rows of six float32 values")
        source = source.model_copy(update={"dtype": "<f4", "shape": (rows, 6)})
    stored = source.open()
    check_table_shape(stored.shape)
    return stored.read()
