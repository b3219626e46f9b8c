"""Chooses the reader of an array by the ending of its file's name."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError, quoted, reading
from sdprecon.formats.arrays.csv_table import read_csv
from sdprecon.formats.arrays.hdf5 import hdf5_shapes, open_hdf5
from sdprecon.formats.arrays.matlab import mat_shapes, open_mat
from sdprecon.formats.arrays.numpy_files import npz_shapes, open_npy, open_npz
from sdprecon.formats.arrays.pictures import open_png, open_tiff
from sdprecon.formats.arrays.raw import Raw, open_raw
from sdprecon.formats.arrays.stored import Shape, StoredArray, in_memory, loaded
from sdprecon.formats.arrays.workbook import open_sheet, sheet_shapes
from sdprecon.formats.compression import inner_suffix, is_packed
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.nifti import read_nifti_array


class _Container(NamedTuple):
    """The two readers of a format whose files hold several named arrays."""

    shapes: Callable[[Path], dict[str, Shape]]
    open: Callable[[Path, str | None], StoredArray]


def _open_csv(path: Path) -> StoredArray:
    return in_memory(path, *read_csv(path))


def _open_nifti(path: Path) -> StoredArray:
    values = read_nifti_array(path)
    return loaded(path, values.shape, lambda: values)


def _open_image(path: Path) -> StoredArray:
    return replace(in_memory(path, read_image(path).data), companions=image_files(path))


_TEXT = ".csv", ".tsv", ".txt"
_WORKBOOKS = ".xlsx", ".xlsm"
_CONTAINERS = {
    ".npz": _Container(npz_shapes, open_npz),
    ".mat": _Container(mat_shapes, open_mat),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), _Container(hdf5_shapes, open_hdf5)),
    **dict.fromkeys(_WORKBOOKS, _Container(sheet_shapes, open_sheet)),
}
_IMAGES = {".nii": _open_nifti, **dict.fromkeys((".mhd", ".mha", ".nrrd", ".nhdr"), _open_image)}
_SINGLE: dict[str, Callable[[Path], StoredArray]] = {
    ".npy": open_npy,
    ".png": open_png,
    **dict.fromkeys((".tif", ".tiff"), open_tiff),
    **dict.fromkeys(_TEXT, _open_csv),
    **_IMAGES,
}
_MAY_BE_PACKED = (".npy", ".nii", *_TEXT)
# These are what they say, so a dtype is a mistake. Raw binary is met under any other ending.
_NEVER_RAW = (".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", ".npy", ".nii", ".csv")
_NOT_READ = {
    **dict.fromkeys((".xls", ".xlsb", ".ods"), "a spreadsheet; save it as .xlsx or .csv"),
    **dict.fromkeys(
        (".jpg", ".jpeg", ".gif", ".bmp", ".webp"),
        "a picture, which has lost the values; save them as TIFF or .npy",
    ),
    **dict.fromkeys((".zip", ".tar", ".tgz", ".7z", ".zst"), "an archive; unpack it first"),
    **dict.fromkeys(
        (".pkl", ".pickle", ".pt", ".pth"), "a pickle, which is never loaded; use numpy.save"
    ),
    **dict.fromkeys((".dcm", ".ima"), "DICOM, which is read only as an image; save it as .npy"),
    **dict.fromkeys(
        (".hv", ".hdr", ".h33"),
        "a header, but not STIR's .hs; name its data file instead, with dtype and axes",
    ),
}


def open_array(path: Path, name: str | None = None, raw: Raw | None = None) -> StoredArray:
    """Open an array, choosing the format by the file's ending.

    `name` picks an array in a file that holds several, and `raw` describes raw binary. Images,
    tables and compressed files are read at once. In the other formats the values are read when they
    are asked for.
    """
    suffix = inner_suffix(path)
    with reading(path, f"a {suffix} array" if suffix else "an array"):
        if raw is not None and suffix in _NEVER_RAW:
            raise InputError(f"{path}: states its own type; dtype is for raw binary")
        if raw is None and suffix in _CONTAINERS:
            _check_packing(path)
            return _CONTAINERS[suffix].open(path, name)
        if name is not None:
            raise InputError(f"{path}: holds no named arrays, so {quoted(name)} is not in it")
        if raw is not None:
            return open_raw(path, raw)
        if suffix in _SINGLE:
            _check_packing(path)
            return _SINGLE[suffix](path)
    if suffix in _NOT_READ:
        raise InputError(f"{path}: is {_NOT_READ[suffix]}")
    raise InputError(
        f"{path}: not .npy, .npz, .mat, .h5, .csv, .xlsx, .tif, .png, .nii, .mhd, .nrrd or .hs; "
        "for raw binary give its dtype"
    )


def is_array_file(path: Path) -> bool:
    """Tell whether the name is that of a file of arrays with no geometry, unlike an image."""
    suffix = inner_suffix(path)
    return suffix in _CONTAINERS or (suffix in _SINGLE and suffix not in _IMAGES)


def array_names(path: Path) -> list[str] | None:
    """List the arrays of real numbers in a file, or give None if its format has no names."""
    suffix = inner_suffix(path)
    if suffix not in _CONTAINERS:
        return None
    with reading(path, f"a {suffix} file"):
        _check_packing(path)
        return list(_CONTAINERS[suffix].shapes(path))


def without_numbering(stored: StoredArray) -> Iterator[StoredArray]:
    """Give a table without its first row, its first column or both, where those count from 0 or 1.

    pandas writes such a heading and index, and only the shape that is expected tells them from
    values. An array that is not from a table gives nothing.
    """
    if inner_suffix(stored.path) not in (*_TEXT, *_WORKBOOKS) or min(stored.shape) < 3:
        return
    values = stored.read()
    for rows, columns in ((1, 0), (0, 1), (1, 1)):
        edges = [values[0, columns:]] * rows + [values[rows:, 0]] * columns
        if all(edge[0] in (0, 1) and (np.diff(edge) == 1).all() for edge in edges):
            yield in_memory(stored.path, values[rows:, columns:])


def _check_packing(path: Path) -> None:
    if inner_suffix(path) not in _MAY_BE_PACKED and is_packed(path):
        raise InputError(f"{path}: is a compressed {inner_suffix(path)} file; unpack it first")
