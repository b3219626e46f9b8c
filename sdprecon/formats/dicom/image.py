"""Stacks the slices of a DICOM series into one image."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, reading
from sdprecon.formats.dicom.series import read_file
from sdprecon.formats.dicom.slices import Slice, read_slices
from sdprecon.geometry.image import LPS_TO_RAS, Image
from sdprecon.system.resources import require_memory

_UNITS = {"BQML": "Bq/ml", "GML": "g/ml", "1CM": "1/cm", "CNTS": "counts", "CPS": "counts/s"}
_SPACING_TOLERANCE = 0.05  # of a slice: positions are rounded, but a missing slice is not rounding
_AIR_HU = -1000.0
_UMAP_STEP = 1e-4  # in 1/cm
_TISSUE_HU = (-900, 2000)


def read_dicom(path: Path, values: bool = True) -> Image:
    """Read the series in a folder, or the one that a file belongs to, as a float32 image.

    The array has shape (columns, rows, slices), and the affine is converted from DICOM's LPS frame
    to RAS mm. Each value is stored value x slope + intercept, with each slice's own slope and
    intercept. CT is in HU, and Siemens' MR-based attenuation map in 1/cm. Padding becomes air in
    CT, and 0 otherwise. Unevenly spaced slices are refused, and so is a dynamic series unless
    `values` is false, which gives an image of zeros.
    """
    frames = time_frames(path)
    if values and len(frames) > 1:
        raise InputError(f"{path}: several slices share a position; give one time frame")
    return stacked(path, frames[0], values)


def time_frames(path: Path) -> list[list[Slice]]:
    """Give the slices of each time frame of a series, earliest first. A static one has one."""
    places = defaultdict(list)
    with reading(path, "DICOM"):
        for one in read_slices(path):
            _check_slice(one)
            places[tuple(np.round(_corner(one), 3))].append(one)
        in_time = [sorted(slices, key=_when) for slices in places.values()]
    if len(counts := sorted({len(slices) for slices in in_time})) > 1:
        raise InputError(
            f"{path}: several slices share a position: {counts[0]} to {counts[-1]} in each, so it "
            "is neither one image nor whole time frames"
        )
    return [list(frame) for frame in zip(*in_time, strict=True)]


def _when(one: Slice) -> tuple[list[str], list[float]]:
    clocks = "FrameAcquisitionDateTime", "AcquisitionDate", "AcquisitionTime"
    counters = "TemporalPositionIndex", "FrameReferenceTime", "ImageIndex", "InstanceNumber"
    return [str(one.tags.get(n, "")) for n in clocks], [float(one.tags.get(n, 0)) for n in counters]


def stacked(path: Path, slices: list[Slice], values: bool = True) -> Image:
    """Give one of the `time_frames` of the series at `path`, as `read_dicom` gives an image."""
    with reading(path, "DICOM"):
        slices, affine = _stack(path, slices)
        first = slices[0].tags
        shape, unit = (int(first["Columns"]), int(first["Rows"]), len(slices)), _unit(first)
    if not values:
        return Image.blank(shape, LPS_TO_RAS @ affine)
    require_memory(8.0 * np.prod(shape, dtype=float), f"{path}: an image of shape {shape}")
    data = np.empty(shape[::-1], np.float32)
    places = defaultdict(list)
    for index, one in enumerate(slices):
        places[one.file].append(index)
    for file, indices in places.items():
        with reading(file, "DICOM"):
            frames = _pixels(file).reshape(-1, *data.shape[1:])
            for index in indices:
                data[index] = _values(frames[slices[index].frame], slices[index].tags)
    return Image(data.T, LPS_TO_RAS @ affine, unit)


def _pixels(file: Path) -> np.ndarray:
    whole = read_file(file, pixels=True)
    from pydicom.pixels import get_decoder

    if not get_decoder(syntax := whole.file_meta.TransferSyntaxUID).is_available:
        raise InputError(
            f'{file}: {syntax.name} needs a decoder; run pip install ".[dicom]" in the '
            "sdprecon clone"
        )
    return whole.pixel_array


def _is_mapped(tags: Mapping[str, Any]) -> bool:
    """Enhanced PET has no Units, and gives its scale and unit in a real world value mapping."""
    return tags.get("Modality") != "CT" and "Units" not in tags and "RealWorldValueSlope" in tags


def _is_umap(tags: Mapping[str, Any]) -> bool:
    """Siemens' MR-based attenuation map has neither a unit nor a slope; only its name tells."""
    names = str([tags.get(n) for n in ("ImageType", "SeriesDescription", "ImageComments")]).upper()
    is_siemens = "SIEMENS" in str(tags.get("Manufacturer", "SIEMENS")).upper()
    unscaled = float(tags.get("RescaleSlope", 1)) == 1
    return tags.get("Modality") == "MR" and is_siemens and "UMAP" in names and unscaled


def _unit(tags: Mapping[str, Any]) -> str:
    if _is_umap(tags):
        return "1/cm"
    if tags.get("Modality") == "CT":
        return "HU"
    if _is_mapped(tags) and "MeasurementUnitsCodeSequence" in tags:
        return str(tags["MeasurementUnitsCodeSequence"][0].get("CodeValue") or "")
    stated = str(tags.get("Units", ""))
    if stated == "GML" and (kind := str(tags.get("SUVType", "BW")).strip().upper()) != "BW":
        return f"g/ml ({kind})"
    return _UNITS.get(stated, stated)


def _values(stored: np.ndarray, tags: Mapping[str, Any]) -> np.ndarray:
    kind = "RealWorldValue" if _is_mapped(tags) else "Rescale"
    slope, intercept = float(tags.get(f"{kind}Slope", 1)), float(tags.get(f"{kind}Intercept", 0))
    values = (stored * slope + intercept) * (_UMAP_STEP if _is_umap(tags) else 1)
    if "PixelPaddingValue" not in tags:
        return values
    first = tags["PixelPaddingValue"]
    ends = np.array([first, tags.get("PixelPaddingRangeLimit", first)])
    if stored.itemsize == 2:
        ends = ends.astype(stored.dtype)  # some writers give -2000 as the unsigned 63536
    padding = (stored >= ends.min()) & (stored <= ends.max())
    is_ct = tags.get("Modality") == "CT"
    if not is_ct or _TISSUE_HU[0] < float(ends.max()) * slope + intercept < _TISSUE_HU[1]:
        # The body can have this value too, so only what is joined to the border counts.
        from scipy import ndimage

        padding = ndimage.binary_propagation(np.zeros_like(padding), mask=padding, border_value=1)
    values[padding] = _AIR_HU if is_ct else 0
    return values


def _check_slice(one: Slice) -> None:
    if one.tags.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{one.file}: colour images are not supported")
    for name in ("Columns", "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
        if name not in one.tags:
            raise InputError(f"{one.file}: has no {name}")


def _corner(one: Slice) -> np.ndarray:
    return np.array(one.tags["ImagePositionPatient"], float)


def _stack(path: Path, slices: list[Slice]) -> tuple[list[Slice], np.ndarray]:
    """The slices in order along their normal, and the matrix from indices to LPS mm."""
    planes = np.array(
        [
            [*tags["ImageOrientationPatient"], *tags["PixelSpacing"], tags["Rows"], tags["Columns"]]
            for tags in (one.tags for one in slices)
        ],
        float,
    )
    if np.ptp(planes, axis=0).max() > 1e-3:
        raise InputError(f"{path}: its slices differ in orientation, pixel size or shape")
    along_row, along_column, (row_mm, column_mm) = planes[0, :3], planes[0, 3:6], planes[0, 6:8]
    normal = np.cross(along_row, along_column)
    slices = sorted(slices, key=lambda one: _corner(one) @ normal)
    if len(slices) == 1:
        step = normal * float(slices[0].tags.get("SliceThickness") or 1)
    else:
        steps = np.diff([_corner(one) for one in slices], axis=0)
        step, gaps = steps.mean(axis=0), steps @ normal
        if gaps.min() < 1e-3:
            raise InputError(f"{path}: several slices share a position; give one time frame")
        if np.abs(steps - step).max() > _SPACING_TOLERANCE * gaps.mean():
            raise InputError(
                f"{path}: its slices are {gaps.min():g} to {gaps.max():g} mm apart; is one missing?"
            )
    affine = np.eye(4)
    affine[:3] = np.transpose(
        [along_row * column_mm, along_column * row_mm, step, _corner(slices[0])]
    )
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"{path}: its orientation or pixel spacing is degenerate")
    return slices, affine
