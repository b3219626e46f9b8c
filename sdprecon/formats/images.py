"""Reads and writes images in any supported format, choosing the format by the path."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats import dicom, nifti
from sdprecon.formats.folders import IMAGE
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.interfile.image import read_interfile_image, write_interfile_image
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.system.paths import resolve_path


def _image_path(path: Path) -> Path:
    """A run folder stands for its image wherever an image is expected."""
    return path / IMAGE if (path / IMAGE).is_file() else path


def image_format(path: Path) -> str | None:
    """Give "NIfTI", "Interfile" or "DICOM", or None if the path is not recognised as an image."""
    if path.is_dir():
        inside = (file for pattern in ("*", "*/*") for file in path.glob(pattern))
        return "DICOM" if any(dicom.is_dicom(file) for file in inside) else None
    if path.suffix.lower() == ".hv":
        return "Interfile"
    if dicom.is_dicom(path):
        return "DICOM"
    return "NIfTI" if path.name.lower().endswith(nifti.SUFFIXES) else None


def read_image(path: Path | str, placement: Placement | None = None) -> Image:
    """Read a float32 image from NIfTI, Interfile (.hv), or a DICOM folder or one of its files.

    A run folder stands for its image. Values that are not finite are refused. The array keeps the
    file's axis order, so use the affine to tell where a voxel lies.

    An Interfile image lies in the scanner's frame: pass the `placement` of the data that it goes
    with, since its own header often does not say how the patient lay. The other formats ignore
    `placement`.
    """
    path = _image_path(resolve_path(path))
    match image_format(path):
        case "NIfTI":
            image = nifti.read_nifti(path)
        case "Interfile":
            image = read_interfile_image(path, placement)
        case "DICOM":
            image = dicom.read_dicom(path)
        case _:
            raise InputError(f"{path}: not an image; expected .nii, .nii.gz, .hv or DICOM")
    if not np.isfinite(image.data).all():
        voxel = tuple(np.argwhere(~np.isfinite(image.data))[0].tolist())
        raise InputError(f"{path}: voxel {voxel} is {image.data[voxel]}; values must be finite")
    return image


def image_files(path: Path) -> tuple[Path, ...]:
    """List the files that `read_image` reads for `path`, such as a header and its data file."""
    path = _image_path(path)
    match image_format(path):
        case "DICOM":
            return tuple(dicom.series(path))
        case "Interfile":
            return path, read_header(path).data_path()
    if path.suffix.lower() in (".hdr", ".img"):
        return tuple(resolve_path(path.with_suffix(suffix)) for suffix in (".hdr", ".img"))
    return (path,)


def write_image(path: Path, image: Image, placement: Placement | None = None) -> None:
    """Write an image as float32 in the format that the name's ending gives: .nii, .nii.gz or .hv.

    `placement` gives the scanner's frame for a .hv file, and is ignored for NIfTI.
    """
    if path.suffix.lower() == ".hv":
        write_interfile_image(path, image, placement)
    elif path.name.lower().endswith((".nii", ".nii.gz")):
        nifti.write_nifti(path, image)
    else:
        raise InputError(f"{path}: an image is written as .nii, .nii.gz or .hv")


def write_mask(path: Path, mask: Image) -> None:
    """Write a mask as a uint8 NIfTI image that is 1 where `mask` is not zero, and 0 elsewhere."""
    nifti.write_nifti(path, replace(mask, data=mask.data != 0), np.uint8)
