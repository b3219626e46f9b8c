"""Writes images as a DICOM PET series, with one file for each slice of each time frame."""

import os
import warnings
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, import_extra
from sdprecon.formats.dicom import pet_tags
from sdprecon.formats.dicom.pet_tags import Tags
from sdprecon.formats.dicom.subject import Subject
from sdprecon.formats.exam import Exam
from sdprecon.geometry.grid import Position
from sdprecon.geometry.image import LPS_TO_RAS, Image
from sdprecon.system.atomic import writing
from sdprecon.system.progress import progress_bar
from sdprecon.version import __version__

_PET_IMAGE = "1.2.840.10008.5.1.4.1.1.128"
_LARGEST = 2**15 - 1  # stored value
_MOST = 2**16 - 1  # rows, columns, or slices in a series
_FEWEST_STEPS = 256  # of the stored value in the body, if all the slices are to share a slope
_SQUARE = 1e-4  # the cosine that passes for a right angle
_RESEARCH = "For research only, and not for diagnosis."


def series_names(image: Image, frames: int) -> list[str]:
    """Give the names of a series' files, in order. An image that DICOM cannot hold is refused."""
    axial = image.turned_like(LPS_TO_RAS)
    count, (rows, columns) = frames * axial.data.shape[2], _plane(axial)
    if max(count, *axial.data.shape) > _MOST:
        raise InputError(f"DICOM holds at most {_MOST:,} rows, columns, and slices in a series")
    if abs(rows @ columns) > _SQUARE:
        raise InputError("its rows and columns are not at right angles, as DICOM needs")
    pet_tags.dicom_unit(image.unit)
    return [f"{number:05}.dcm" for number in range(1, count + 1)]


def write_series(
    folder: Path,
    frames: Sequence[tuple[Image, Exam]],
    position: Position | None,
    like: Subject | None,
    title: str,
    method: str,
    build: dict[str, str],
) -> None:
    """Write the frames, which share one grid and unit, into an empty `folder`, as `series_names`.

    The voxels are reordered, but not resampled, into axial slices from the feet to the head, as
    viewers show them. Several frames make a dynamic series. The patient, the study and the frame
    of reference are those of `like`. `title` names the series, and `method` its reconstruction.
    `build` has the patient's size and sex, where the values were normalised by them.
    """
    pydicom = import_extra("pydicom", "dicom", folder)
    names = iter(series_names(frames[0][0], len(frames)))
    images = [image.turned_like(LPS_TO_RAS) for image, _ in frames]
    first, factor, start = images[0], pet_tags.dicom_unit(images[0].unit)[1], frames[0][1].start
    zone = (like and like.zone) or (start.tzinfo if start else None)
    exams = [pet_tags.in_zone(exam, zone) for _, exam in frames]
    exam, now, slices = exams[0], datetime.now(zone), first.data.shape[2]
    tracer = (like and like.tracer) or _line(str(exam.bids.get("TracerName", "")))
    shared = {
        **pet_tags.study_tags(exam, like.tags if like else {}),
        **build,
        **pet_tags.position_tags(position),
        **pet_tags.exam_tags(exam, first.unit, tracer, now),
        **pet_tags.moment_tags("Content", now),
        **_series_tags(first, len(frames), bool(exam.beds)),
        **_origin_tags(title, method, first.unit),
        "SeriesInstanceUID": pydicom.uid.generate_uid(None),
    }
    with progress_bar("slices", len(frames) * slices) as advance:
        for frame, (image, slopes) in enumerate(zip(images, _slopes(images), strict=True)):
            for k, slope in enumerate(slopes):
                corner = (LPS_TO_RAS @ first.affine @ [0, 0, k, 1])[:3]
                middle = first.affine @ [*(np.array(first.data.shape[:2]) - 1) / 2, k, 1]
                own = {
                    **pet_tags.timing_tags(exams[frame], middle[2]),
                    "SOPInstanceUID": pydicom.uid.generate_uid(None),
                    "InstanceNumber": frame * slices + k + 1,
                    "ImageIndex": frame * slices + k + 1,
                    "ImagePositionPatient": corner.tolist(),
                    "SliceLocation": float(corner @ np.cross(*_plane(first))),
                    "RescaleSlope": slope * factor,
                }
                stored = np.rint(image.data[:, :, k].T.astype(float) / slope).astype("<i2")
                _write_slice(folder / next(names), shared | own, stored)
                advance()


def _plane(axial: Image) -> np.ndarray:
    """The LPS directions along a row and down a column."""
    return ((LPS_TO_RAS @ axial.affine)[:3, :2] / axial.voxel_mm[:2]).T


def _series_tags(axial: Image, frames: int, stitched: bool) -> Tags:
    kind = "DYNAMIC" if frames > 1 else "WHOLE BODY" if stitched else "STATIC"
    step = (LPS_TO_RAS @ axial.affine)[:3, 2]
    return {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": _PET_IMAGE,
        "Modality": "PT",
        "SeriesNumber": 1000,  # well after a scanner's own
        "SeriesType": [kind, "IMAGE"],
        "CountsSource": "EMISSION",
        "CollimatorType": None,
        "NumberOfSlices": axial.data.shape[2],
        **({"NumberOfTimeSlices": frames} if frames > 1 else {}),
        "ImageOrientationPatient": _plane(axial).ravel().tolist(),
        "PixelSpacing": axial.voxel_mm[1::-1].tolist(),
        "SliceThickness": float(abs(step @ np.cross(*_plane(axial)))),
        "RescaleIntercept": 0.0,
    }


def _origin_tags(title: str, method: str, unit: str) -> Tags:
    return {
        "ImageType": ["DERIVED", "PRIMARY"],
        "ContentQualification": "RESEARCH",
        "SeriesDescription": _line(f"RESEARCH sdprecon {title}"),
        "ImageComments": _RESEARCH + f" Made from an image in {_line(unit)}." * bool(unit),
        "DerivationDescription": f"Written by sdprecon {__version__}. {_RESEARCH}",
        "Manufacturer": "sdprecon",
        "SoftwareVersions": __version__,
        **({"ReconstructionMethod": _line(method)} if method else {}),
    }


def _line(text: str) -> str:
    """DICOM's long string: 64 bytes, in which a backslash would begin a second value."""
    plain = "".join(c if c.isprintable() and c != "\\" else "_" for c in text)
    return plain.encode()[:64].decode(errors="ignore").strip()


def _slopes(images: Sequence[Image]) -> np.ndarray:
    """The value of one stored step, as (frames, slices).

    Some viewers ignore a slope that differs between slices, so there is one for all, unless a hot
    spot or a faint frame would then leave too few steps for the rest of the body.
    """
    peaks = np.array([np.abs(image.data).max(axis=(0, 1)) for image in images], float)
    shared = (peaks.max() or _LARGEST) / _LARGEST
    if min(map(_typical, images)) >= _FEWEST_STEPS * shared:
        return np.full(peaks.shape, shared)
    return np.where(peaks > 0, peaks / _LARGEST, shared)


def _typical(image: Image) -> float:
    """The median of the voxels above the mean, which neither air nor a few hot voxels move."""
    sizes = np.abs(image.data[image.data != 0])
    if not sizes.size:
        return np.inf
    sizes = np.minimum(sizes, np.quantile(sizes, 0.99, method="lower"))
    return float(np.median(sizes[sizes >= min(sizes.mean(dtype=float), sizes.max())]))


def _write_slice(path: Path, tags: Tags, stored: np.ndarray) -> None:
    # Another series' identifiers are copied as they are, and pydicom would warn at every slice.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        file = _dataset(tags)
        file.set_pixel_data(
            np.ascontiguousarray(stored), "MONOCHROME2", 16, generate_instance_uid=False
        )
        with writing(path), path.open("xb") as stream:
            file.save_as(stream, enforce_file_format=True)
            stream.flush()
            os.fsync(stream.fileno())


def _dataset(tags: Tags) -> Any:
    from pydicom import Dataset

    dataset = Dataset()
    for keyword, value in tags.items():
        setattr(dataset, keyword, _encoded(value))
    return dataset


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return _dataset(value)
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    # A decimal string holds 16 characters, and adding 0 turns -0 into 0.
    return f"{value + 0:.9g}" if isinstance(value, float) else value
