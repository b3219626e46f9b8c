"""Reads a DICOM series of PET or CT slices as one image. This needs the optional pydicom."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, import_extra, reading
from sdprecon.geometry.image import Image
from sdprecon.system.resources import require_memory

_UNITS = {"BQML": "Bq/ml", "GML": "g/ml", "1CM": "1/cm", "CNTS": "counts", "CPS": "counts/s"}
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_SPACING_TOLERANCE = 0.05  # of a slice: positions are rounded, but a missing slice is not rounding


def is_dicom(path: Path) -> bool:
    """Tell whether `path` is a DICOM file, by its DICM mark or by the ending .dcm or .ima.

    A DICOMDIR index and the ._ files that macOS leaves do not count.
    """
    if not path.is_file() or path.name.startswith("._") or path.name.upper() == "DICOMDIR":
        return False
    with reading(path, "DICOM"), path.open("rb") as stream:
        return stream.read(132)[128:] == b"DICM" or path.suffix.lower() in (".dcm", ".ima")


def series(path: Path) -> dict[Path, Any]:
    """Give the pydicom header of each file in one series, by path, without reading any pixels.

    `path` is a folder that holds exactly one series, or any file of the series that is wanted. If a
    folder has no DICOM files itself, its immediate subfolders are searched. The files are in order
    of name, not of position.
    """
    folder = path if path.is_dir() else path.parent
    with reading(folder, "a DICOM folder"):
        files = [file for file in sorted(folder.iterdir()) if is_dicom(file)]
        files = files or [file for file in sorted(folder.glob("*/*")) if is_dicom(file)]
    if not files:
        raise InputError(f"{path}: holds no DICOM files")
    pydicom = import_extra("pydicom", "dicom", path)
    found: dict[str, dict[Path, Any]] = defaultdict(dict)
    for file in files:
        with reading(file, "DICOM"):
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            if "Rows" in header:
                found[str(header.get("SeriesInstanceUID"))][file] = header
            elif header.get("Modality") in (None, "PT", "CT"):
                raise InputError(f"{file}: holds no image; it may be truncated")
    chosen = [headers for headers in found.values() if path.is_dir() or path in headers]
    if len(chosen) != 1:
        examples = "; ".join(next(iter(headers)).name for headers in chosen)
        raise InputError(
            f"{path}: holds {len(chosen)} image series; name a file of the one to read ({examples})"
        )
    return chosen[0]


def read_dicom(path: Path) -> Image:
    """Read the series in a folder, or the one that a file belongs to, as a float32 image.

    The array has shape (columns, rows, slices), and the affine is converted from DICOM's LPS frame
    to RAS mm. Each value is stored value x slope + intercept, with each slice's own slope and
    intercept. CT is in HU. Multi-frame files, dynamic series and unevenly spaced slices are
    refused.
    """
    headers = series(path)
    for file, header in headers.items():
        with reading(file, "DICOM"):
            _check_slice(file, header)
    with reading(path, "DICOM"):
        files, affine = _stack(path, headers)
        first = headers[files[0]]
        shape = int(first.Columns), int(first.Rows), len(files)
    require_memory(4.0 * np.prod(shape, dtype=float), f"{path}: an image of shape {shape}")
    pydicom = import_extra("pydicom", "dicom", path)
    data = np.empty(shape[::-1], np.float32)
    for index, file in enumerate(files):
        with reading(file, "DICOM"):
            whole = pydicom.dcmread(file, force=True)
            if "TransferSyntaxUID" not in whole.file_meta:
                whole.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
            slope, intercept = whole.get("RescaleSlope", 1), whole.get("RescaleIntercept", 0)
            data[index] = whole.pixel_array * float(slope) + float(intercept)
    stated = str(first.get("Units") or "")
    unit = "HU" if first.get("Modality") == "CT" else _UNITS.get(stated, stated)
    return Image(data.T, _LPS_TO_RAS @ affine, unit)


def _check_slice(file: Path, header: Any) -> None:
    if int(header.get("NumberOfFrames") or 1) > 1:
        raise InputError(f"{file}: multi-frame (enhanced) DICOM is not supported")
    if header.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{file}: colour images are not supported")
    for name in ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"):
        if not header.get(name):
            raise InputError(f"{file}: has no {name}")


def _stack(path: Path, headers: dict[Path, Any]) -> tuple[list[Path], np.ndarray]:
    """The files in order along the slices' normal, and the matrix from indices to LPS mm."""
    planes = np.array(
        [
            [*h.ImageOrientationPatient, *h.PixelSpacing, h.Rows, h.Columns]
            for h in headers.values()
        ],
        float,
    )
    if np.ptp(planes, axis=0).max() > 1e-3:
        raise InputError(f"{path}: its slices differ in orientation, pixel size or shape")
    along_row, along_column, (row_mm, column_mm) = planes[0, :3], planes[0, 3:6], planes[0, 6:8]
    normal = np.cross(along_row, along_column)
    corners = {file: np.array(h.ImagePositionPatient, float) for file, h in headers.items()}
    files = sorted(corners, key=lambda file: corners[file] @ normal)
    if len(files) == 1:
        step = normal * float(headers[files[0]].get("SliceThickness") or 1)
    else:
        steps = np.diff([corners[file] for file in files], axis=0)
        step, gaps = steps.mean(axis=0), steps @ normal
        if gaps.min() < 1e-3:
            raise InputError(f"{path}: several slices share a position; one frame is supported")
        if np.abs(steps - step).max() > _SPACING_TOLERANCE * gaps.mean():
            raise InputError(
                f"{path}: its slices are {gaps.min():g} to {gaps.max():g} mm apart; is one missing?"
            )
    affine = np.eye(4)
    affine[:3] = np.transpose(
        [along_row * column_mm, along_column * row_mm, step, corners[files[0]]]
    )
    if np.linalg.matrix_rank(affine) < 4:
        raise InputError(f"{path}: its orientation or pixel spacing is degenerate")
    return files, affine
