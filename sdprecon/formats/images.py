"""Reads and writes images in any supported format, choosing the format by the path."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats import itk, nifti
from sdprecon.formats.dicom.image import read_dicom, stacked, time_frames
from sdprecon.formats.dicom.series import files_by_depth, is_dicom, series
from sdprecon.formats.folders import IMAGE
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.interfile.image import (
    read_header_33,
    read_interfile_33,
    read_interfile_image,
    write_interfile_33,
    write_interfile_image,
)
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.system.paths import resolve_path

WRITTEN = ".nii", ".nii.gz", ".hdr", ".hv", ".h33", ".mha", ".mhd", ".nrrd", ".nhdr"
_DATA_ENDINGS = {".hdr": ".img", ".hv": ".v", ".h33": ".i33", ".mhd": ".raw", ".nhdr": ".raw"}


def _image_path(path: Path) -> Path:
    """A run folder stands for its image wherever an image is expected."""
    return path / IMAGE if (path / IMAGE).is_file() else path


def image_format(path: Path) -> str | None:
    """Give the name of an image's format, or None if the path is not recognised as an image.

    The names are NIfTI, Interfile (STIR's), Interfile 3.3, MetaImage, NRRD and DICOM.
    """
    if path.is_dir():
        return "DICOM" if any(any(files) for files in files_by_depth(path)) else None
    if path.suffix.lower() == ".hv":
        return "Interfile"
    if path.suffix.lower() == ".h33":
        return "Interfile 3.3"
    if kind := itk.format_of(path):
        return kind
    if is_dicom(path):
        return "DICOM"
    return "NIfTI" if path.name.lower().endswith(nifti.SUFFIXES) else None


def in_scanner_frame(path: Path) -> bool:
    """Tell whether an image's format fixes it in the scanner, whatever the scan's placement is."""
    return path.suffix.lower() in (".hv", ".h33")


def read_image(path: Path | str, placement: Placement | None = None) -> Image:
    """Read a float32 image in any format that `image_format` names.

    A run folder stands for its image, and a DICOM folder or one of its files for the series. Values
    that are not finite are refused. The array keeps the file's axis order, so use the affine to
    tell where a voxel lies.

    An Interfile image lies in the scanner's frame: pass the `placement` of the data that it goes
    with, since its own header often does not say how the patient lay. The other formats ignore
    `placement`.
    """
    path = _image_path(resolve_path(path))
    return _finite(path, _read(path, placement, values=True))


def read_frames(path: Path | str, placement: Placement | None = None) -> list[Image]:
    """Read each time frame of a 4D NIfTI file or a dynamic DICOM series, or else the one image."""
    path = _image_path(resolve_path(path))
    match image_format(path):
        case "NIfTI":
            images = nifti.read_nifti_frames(path)
        case "DICOM":
            images = [stacked(path, slices) for slices in time_frames(path)]
        case _:
            images = [_read(path, placement, values=True)]
    return [_finite(path, image) for image in images]


def is_dynamic(path: Path) -> bool:
    """Tell whether `read_frames` would give several images, without reading their values."""
    match image_format(path := _image_path(path)):
        case "NIfTI":
            return nifti.count_volumes(path) > 1
        case "DICOM":
            return len(time_frames(path)) > 1
    return False


def _finite(path: Path, image: Image) -> Image:
    if not np.isfinite(image.data).all():
        voxel = tuple(np.argwhere(~np.isfinite(image.data))[0].tolist())
        raise InputError(f"{path}: voxel {voxel} is {image.data[voxel]}; values must be finite")
    return image


def read_image_grid(path: Path | str, placement: Placement | None = None) -> Image:
    """Give an image of zeros on the voxels of the image at `path`, whatever values that holds."""
    image = _read(_image_path(resolve_path(path)), placement, values=False)
    return Image.blank(image.data.shape, image.affine)


def _read(path: Path, placement: Placement | None, values: bool) -> Image:
    match image_format(path):
        case "NIfTI":
            return nifti.read_nifti(path, values)
        case "Interfile":
            return read_interfile_image(path, placement)
        case "Interfile 3.3":
            return read_interfile_33(path, placement)
        case "MetaImage" | "NRRD":
            return itk.read_itk(path, values)
        case "DICOM":
            return read_dicom(path, values)
    raise InputError(
        f"{path}: not an image; expected .nii, .nii.gz, .hv, .h33, .mha, .mhd, .nrrd, .nhdr or "
        "DICOM. Save an array with nibabel.Nifti1Image(array, affine), where the affine gives "
        "its voxels' true size and place"
    )


def image_files(path: Path) -> tuple[Path, ...]:
    """List the files that `read_image` reads for `path`, such as a header and its data file."""
    path = _image_path(path)
    match image_format(path):
        case "DICOM":
            return tuple(dict.fromkeys([*series(path), *([path] if path.is_file() else [])]))
        case "Interfile":
            return path, read_header(path).data_path()
        case "Interfile 3.3":
            return path, read_header_33(path).data_path()
        case "MetaImage" | "NRRD":
            return path, *itk.data_files(path)
    if pair := re.fullmatch(r"(.*)\.(?:hdr|img)(\.gz)?", path.name, re.IGNORECASE):
        names = (f"{pair[1]}.{part}{pair[2] or ''}" for part in ("hdr", "img"))
        return tuple(resolve_path(path.with_name(name)) for name in names)
    return (path,)


def write_image(path: Path, image: Image, placement: Placement | None = None) -> None:
    """Write an image as float32 in the format that the name's ending gives, one of `WRITTEN`.

    `placement` gives the scanner's frame for Interfile, and is ignored for the other formats.
    """
    if not path.name.lower().endswith(WRITTEN):
        raise InputError(f"{path}: an image is written as {', '.join(WRITTEN)}")
    if path.suffix.lower() == ".hv":
        write_interfile_image(path, image, placement)
    elif path.suffix.lower() == ".h33":
        write_interfile_33(path, image, placement)
    elif itk.format_of(path):
        itk.write_itk(path, image)
    else:
        nifti.write_nifti(path, image)


def written_files(path: Path) -> tuple[Path, ...]:
    """List the files that `write_image` writes for `path`: any data file, and then `path`."""
    ending = _DATA_ENDINGS.get(path.suffix.lower())
    return (path.with_suffix(ending), path) if ending else (path,)


def write_mask(path: Path, mask: Image) -> None:
    """Write a mask as a uint8 NIfTI image that is 1 where `mask` is not zero, and 0 elsewhere."""
    nifti.write_nifti(path, replace(mask, data=mask.data != 0), np.uint8)
