"""Opens NumPy's .npy and .npz files, without ever loading a pickle."""

import functools
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from sdprecon.errors import InputError, reading
from sdprecon.formats.arrays.raw import Order, mapped, size_mismatch, unpacked
from sdprecon.formats.arrays.stored import (
    Index,
    Shape,
    StoredArray,
    check_type,
    in_memory,
    loaded,
    only_array,
    refuse_name,
)
from sdprecon.formats.compression import is_packed, open_unpacked


def _header(path: Path, stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    if stream.read(1) == b"\x80":
        raise InputError(f"{path}: is a pickle, which is never loaded; save it with numpy.save")
    stream.seek(0)
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
    if min(shape, default=0) < 0:
        raise InputError(f"{path}: is damaged, since it states the shape {shape}")
    return shape, fortran, dtype


def open_npy(path: Path) -> StoredArray:
    """Open a .npy file, without reading its values unless it is compressed.

    Pickled objects are refused, and so is a file whose size is not the one that its header implies.
    """
    with reading(path, "a .npy array"):
        with open_unpacked(path) as stream:
            shape, fortran, dtype = _header(path, stream)
            offset, count = stream.tell(), math.prod(shape)
        check_type(path, dtype)
        flat, held = None, path.stat().st_size
        if is_packed(path):
            flat, held = unpacked(path, dtype, count, offset)
    if held != offset + count * dtype.itemsize:
        raise InputError(size_mismatch(path, dtype, shape, offset, held))
    order: Order = "F" if fortran else "C"
    if flat is None:
        return mapped(path, dtype, shape, offset, order)
    return in_memory(path, flat.reshape(shape, order=order))


def npz_shapes(path: Path) -> dict[str, Shape]:
    """Give the shape of each array of real numbers in a .npz file, by its name."""
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                if stream.read(6) == np.lib.format.MAGIC_PREFIX:
                    stream.seek(0)
                    shape, _, dtype = _header(path, stream)
                    if dtype.kind in "biuf":
                        shapes[member.removesuffix(".npy")] = shape
    return shapes


def open_npz(path: Path, name: str | None) -> StoredArray:
    """Open the array called `name` in a .npz file, or its only array."""
    name = only_array(path, npz_shapes(path)) if name is None else name.lstrip("/")
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        member = members.get(name) or refuse_name(path, name, npz_shapes(path))
        with archive.open(member) as stream:
            shape, fortran, dtype = _header(path, stream)
            start = stream.tell()
    check_type(f"{path}: {name}", dtype)
    needed = math.prod(shape) * dtype.itemsize
    if needed > member.file_size:
        raise InputError(
            f"{path}: shape {shape} needs {needed:,} bytes, and the array has {member.file_size:,}"
        )

    def load() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    @functools.cache
    def kept_open() -> IO[bytes]:  # a zipped stream is quick only while it moves forward
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)

    def fetch(index: Index) -> np.ndarray:
        """Some rows of a table, such as one of events, are read without the others."""
        rows = range(shape[0])[index[0]] if index[1:] == (slice(None),) else None
        if fortran or not isinstance(rows, range) or rows.step != 1:
            return whole.fetch(index)
        stream, row_bytes = kept_open(), shape[1] * dtype.itemsize
        stream.seek(start + rows.start * row_bytes)
        values = np.frombuffer(stream.read(len(rows) * row_bytes), dtype)
        return values.reshape(len(rows), shape[1]).copy()

    whole = loaded(path, shape, load)
    return StoredArray(path, shape, fetch)
