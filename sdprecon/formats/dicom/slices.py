"""Gives each slice of a DICOM series its attributes, whether a file holds one slice or many."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, reading
from sdprecon.formats.dicom.series import series

_USED = """
    Modality Rows Columns SamplesPerPixel PixelRepresentation ImagePositionPatient
    ImageOrientationPatient PixelSpacing SliceThickness RescaleSlope RescaleIntercept Units
    RealWorldValueSlope RealWorldValueIntercept MeasurementUnitsCodeSequence PixelPaddingValue
    PixelPaddingRangeLimit PatientPosition DataCollectionCenterPatient KVP FrameOfReferenceUID
    Manufacturer ImageType SeriesDescription ImageComments SUVType AcquisitionDate AcquisitionTime
    TemporalPositionIndex FrameAcquisitionDateTime FrameReferenceTime ImageIndex InstanceNumber
"""


@dataclass(frozen=True)
class Slice:
    """Frame number `frame` of `file`. `tags` has those of its attributes that are not empty."""

    file: Path
    frame: int
    tags: Mapping[str, Any]


@dataclass(frozen=True)
class Setup:
    """What a series says of its acquisition. Whatever it does not say is None.

    `position` is DICOM's PatientPosition, such as FFS. `axis_ras_mm` is the RAS x and y of the
    scanner's axis, and `kvp` is the voltage of a CT's tube. `frame_uid` names the coordinates,
    which all series with the same FrameOfReferenceUID share. `is_mr` tells an MR from a CT.
    """

    position: str | None = None
    axis_ras_mm: tuple[float, float] | None = None
    kvp: float | None = None
    frame_uid: str | None = None
    is_mr: bool = False


def read_slices(path: Path) -> list[Slice]:
    """List the slices of the series at `path`, in no useful order, without reading any pixels.

    In a multi-frame (enhanced) file, a frame's own functional groups override the shared ones,
    which override the file's attributes.
    """
    slices = []
    for file, header in series(path).items():
        with reading(file, "DICOM"):
            count = int(header.get("NumberOfFrames") or 1)
            groups = header.get("PerFrameFunctionalGroupsSequence") or []
            if len(groups) != count and (groups or count != 1):
                raise InputError(
                    f"{file}: has {count} frames, and says where {len(groups)} of them lie"
                )
            shared = map(_grouped, header.get("SharedFunctionalGroupsSequence") or [])
            common = ChainMap(*shared, _stated(header))
            each = [common.new_child(_grouped(group)) for group in groups] or [common]
            slices += [Slice(file, frame, tags) for frame, tags in enumerate(each)]
    return slices


def read_setup(path: Path) -> Setup:
    """Read how the series at `path` was acquired. Its slices must agree on the position."""
    slices = read_slices(path)
    with reading(path, "DICOM"):
        positions, centres, voltages = (
            [one.tags[name] for one in slices if name in one.tags]
            for name in ("PatientPosition", "DataCollectionCenterPatient", "KVP")
        )
        if len(stated := sorted({str(word).strip().upper() for word in positions})) > 1:
            raise InputError(f"{path}: its slices differ in PatientPosition: {', '.join(stated)}")
        axis = None
        if centres:
            left, posterior, _ = np.median(np.array(centres, float), axis=0).tolist()
            axis = (0.0 - left, 0.0 - posterior) if np.isfinite(left + posterior) else None
        kvp = float(np.median(np.array(voltages, float))) if voltages else 0.0
        frame_uid = str(slices[0].tags.get("FrameOfReferenceUID", "")) or None
    is_mr = slices[0].tags.get("Modality") == "MR"
    return Setup(stated[0] if stated else None, axis, kvp if kvp > 0 else None, frame_uid, is_mr)


def _stated(item: Any) -> dict[str, Any]:
    found = (item[name] for name in _USED.split() if name in item)
    return {element.keyword: element.value for element in found if not element.is_empty}


def _grouped(groups: Any) -> dict[str, Any]:
    """Each functional group is a sequence, whose first item holds the attributes."""
    items = [group[0] for group in groups if group.VR == "SQ" and not group.is_empty]
    return {name: value for item in items for name, value in _stated(item).items()}
