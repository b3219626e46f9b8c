"""Reads and writes NIfTI images, through nibabel."""

import gzip
import io
import logging
import math
import re
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, reading
from sdprecon.geometry.image import Image
from sdprecon.system.atomic import replacing, write_bytes
from sdprecon.system.resources import require_memory

SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz")
MAX_DEFLATE_RATIO = 1032  # the format cannot compress further

_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_DATA_OFFSET = 352  # after the header, and four bytes that say that it has no extension
_SAMPLED, _GZIP = 101, 16 + zlib.MAX_WBITS
_log = logging.getLogger(__name__)


def _open(path: Path) -> Any:
    import nibabel

    file: Any = nibabel.load(path, mmap=False)
    if not isinstance(file, nibabel.Nifti1Pair):
        raise InputError(
            f"{path}: not NIfTI; Analyze images, for one, do not tell left from right. Convert it "
            "with nibabel.Nifti1Image(array, affine), giving the true affine"
        )
    stored = file.dataobj
    if file.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: holds {file.get_data_dtype()}, not real numbers")
    size = math.prod(map(int, file.shape))
    needed = size * file.get_data_dtype().itemsize + getattr(stored, "offset", 0)
    data_path = Path(str(file.file_map["image"].filename))
    held = data_path.stat().st_size
    if needed > held * (MAX_DEFLATE_RATIO if data_path.suffix.lower() == ".gz" else 1):
        raise InputError(
            f"{path}: its shape {file.shape} needs {needed:,} bytes, and the file has {held:,}"
        )
    require_memory(needed + 4 * size, f"{path}: an array of shape {file.shape}")
    return file


def read_nifti_array(path: Path) -> np.ndarray:
    """Read a NIfTI file's scaled values as float32, in its own axis order, ignoring its affine."""
    with reading(path, "NIfTI"):
        return _open(path).get_fdata(dtype=np.float32)


def read_nifti(path: Path, values: bool = True) -> Image:
    """Read one NIfTI volume as a 3D float32 image, with its affine in RAS mm.

    The axes stay in the file's order, and a 2D image gets one slice. An affine in metres or microns
    is converted to mm. A file that states no orientation is taken as left, anterior, superior, with
    a warning. The image's unit comes from a description of the form "unit: Bq/ml", as `write_nifti`
    writes it. If `values` is false, the image holds zeros and the file may have several volumes.
    """
    return _volumes(path, values, several=not values)[0]


def read_nifti_frames(path: Path) -> list[Image]:
    """Read each volume along the fourth axis, as `read_nifti` reads one. They share one array."""
    return _volumes(path, values=True, several=True)


def count_volumes(path: Path) -> int:
    """Give the length of the fourth axis, or 1 if there is none, without reading any values."""
    with reading(path, "NIfTI"):
        return (*_open(path).shape[3:], 1)[0]


def _volumes(path: Path, values: bool, several: bool) -> list[Image]:
    with reading(path, "NIfTI"):
        file = _open(path)
        if values and math.prod(file.shape[4 if several else 3 :]) != 1:
            expected = "at most four axes are" if several else "one volume is"
            raise InputError(f"{path}: has shape {file.shape}; {expected} expected")
        shape = (*file.shape, 1, 1)[:3]
        if min(file.shape, default=0) < 1:
            raise InputError(f"{path}: has shape {file.shape}, and so no voxels")
        data = file.get_fdata(dtype=np.float32).reshape(*shape, -1, order="F") if values else None
        header, affine = file.header, np.array(file.affine, float)
    if not header["sform_code"] and not header["qform_code"]:
        _log.warning(
            "%s states no orientation; its axes are taken as left, anterior, superior", path
        )
    affine[:3] *= _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: its affine is singular or not finite")
    if data is None:
        return [Image.blank(shape, affine)]
    unit = re.fullmatch(r"unit: (.*)", header["descrip"].item().decode(errors="replace"))
    return [Image(volume, affine, unit[1] if unit else "") for volume in np.moveaxis(data, 3, 0)]


def write_nifti_frames(path: Path, frames: Sequence[Image]) -> None:
    """Write frames on one grid as a 4D .nii or .nii.gz file, holding only one at a time."""
    first = frames[0]
    shape = (*first.data.shape, len(frames))
    file = _file_of(replace(first, data=np.broadcast_to(np.float32(0), shape)), np.float32, False)
    file.update_header()
    file.header.set_xyzt_units("mm", "sec")
    file.header.set_zooms((*file.header.get_zooms()[:3], 0))  # the frames' lengths may differ
    file.header.set_slope_inter(1, 0)
    file.header.set_data_offset(_DATA_OFFSET)
    with replacing(path) as stream, ExitStack() as stack:
        sink: Any = stream
        if path.suffix.lower() == ".gz":
            sink = stack.enter_context(gzip.GzipFile("", "wb", 1, stream, mtime=0))
        sink.write(file.header.binaryblock.ljust(_DATA_OFFSET, b"\0"))
        for frame in frames:
            sink.write(np.asarray(frame.data, np.float32).tobytes("F"))


def _file_of(image: Image, dtype: type, is_pair: bool) -> Any:
    import nibabel

    kind: Any = nibabel.Nifti1Pair if is_pair else nibabel.Nifti1Image
    file = kind(np.asarray(image.data, dtype), image.affine)
    file.set_qform(image.affine, "scanner")
    file.set_sform(image.affine, "scanner")
    file.header.set_xyzt_units("mm")
    if image.unit:
        file.header["descrip"] = f"unit: {image.unit}".encode()[:79]
    return file


def write_nifti(path: Path, image: Image, dtype: type = np.float32) -> None:
    """Write an image as NIfTI-1 with values of `dtype`, compressed if the name ends in .gz.

    The affine is stored as both qform and sform, and the unit goes into the description. The same
    image always gives the same bytes. A name that ends in .hdr gets its values in an .img beside
    it. A fourth axis holds time frames.
    """
    is_pair = path.suffix.lower() == ".hdr"
    file = _file_of(image, dtype, is_pair)
    if is_pair:
        parts = {"image": io.BytesIO(), "header": io.BytesIO()}
        file.to_file_map(file.make_file_map(parts))
        write_bytes(path.with_suffix(".img"), parts["image"].getvalue())
        write_bytes(path, parts["header"].getvalue())
        return
    content = file.to_bytes()
    with replacing(path) as stream:
        stream.write(_compressed(content) if path.suffix.lower() == ".gz" else content)


def _compressed(content: bytes) -> bytes:
    """Noisy values repeat only as runs of zeros, and seeking other repeats takes thrice as long."""
    sample = np.frombuffer(content, np.uint32, len(content) // 4)[::_SAMPLED]
    noisy = 2 * len(np.unique(sample)) > np.count_nonzero(sample)
    packer = zlib.compressobj(1, wbits=_GZIP, strategy=zlib.Z_RLE if noisy else 0)
    return packer.compress(content) + packer.flush()
