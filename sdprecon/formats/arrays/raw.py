"""Opens raw binary, which may be compressed and may hold several frames."""

import logging
import math
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from sdprecon.errors import InputError, quoted
from sdprecon.formats.arrays.stored import Index, Shape, StoredArray, check_type, in_memory
from sdprecon.formats.compression import compression_of, is_packed, open_unpacked
from sdprecon.formats.number_type import (
    likelier_type,
    likelier_width,
    sample_of,
    sample_of_file,
    value_range,
)
from sdprecon.system.resources import require_memory

MAX_UNPACKED_BYTES = 4 * 2**30

_PIECE_BYTES = 2**22
_TYPES_OF_WIDTH = {1: "uint8", 2: "int16", 4: "int32 or float32", 8: "int64 or float64"}
_log = logging.getLogger(__name__)

Order = Literal["C", "F"]


class Raw(NamedTuple):
    """The description of a raw binary file, which has no header to describe itself.

    `dtype` is a NumPy type such as ">i2", and `offset` is the number of bytes to skip. `order` is C
    if the last axis is fastest, and F if the first is. `frames` is the number of arrays of this
    shape that the file holds, if that is stated. A shape of (-1, n) is rows of n to the file's end.
    """

    dtype: str
    shape: Shape | None
    offset: int
    order: Order
    frames: int | None = None


def open_raw(path: Path, raw: Raw) -> StoredArray:
    """Open raw binary, refusing a description that the file's size or its values contradict.

    The array must end where the file does, or be one of several equal frames.
    """
    try:
        dtype = np.dtype(raw.dtype)
    except TypeError, ValueError, SyntaxError:
        raise InputError(f"{path}: dtype {quoted(raw.dtype)} is not a NumPy type") from None
    check_type(path, dtype)
    if raw.shape is None:
        raise InputError(f"{path}: raw binary needs its axes, or its shape")
    if raw.shape[:1] == (-1,):
        raw = raw._replace(shape=(_rows_held(path, raw.offset, dtype, raw.shape[1]), raw.shape[1]))
    assert raw.shape is not None
    count = math.prod(raw.shape)
    if is_packed(path):
        flat, held = unpacked(path, dtype, count, raw.offset)
        later = _later_frames(path, raw, dtype, count, held)
        sample, stored = sample_of(flat), in_memory(path, flat.reshape(raw.shape, order=raw.order))
    else:
        later = _later_frames(path, raw, dtype, count, path.stat().st_size)
        sample = sample_of_file(path, dtype, raw.offset, count)
        stored = mapped(path, dtype, raw.shape, raw.offset, raw.order)
    if later and raw.frames is None and (width := likelier_width(sample)):
        raise InputError(
            f"{path}: more bytes follow the array, and its numbers look {width} than "
            f"{_spelled(dtype)}; correct the dtype, or confirm it by giving the number of `frames`"
        )
    if likelier := likelier_type(sample):
        raise InputError(
            f"{path}: as {_spelled(dtype)} its values are of size {value_range(sample)}, and as "
            f"{_spelled(likelier)} {value_range(sample.view(likelier))}; "
            f"give dtype: {_spelled(likelier)}"
        )
    if later and raw.frames is None:
        number = raw.offset // (count * dtype.itemsize) + 1
        _log.warning(
            f"{path}: read as frame {number} of {number + later}, each of shape {raw.shape}; if "
            f"it does not hold {number + later} frames, the shape or the dtype is wrong"
        )
    return stored


def _rows_held(path: Path, offset: int, dtype: np.dtype, columns: int) -> int:
    if is_packed(path):
        raise InputError(f"{path}: compressed raw binary needs its shape")
    rows, rest = divmod(size := path.stat().st_size - offset, columns * dtype.itemsize)
    if rest or rows < 1:
        raise InputError(
            f"{path}: its {size:,} bytes are not rows of {columns} {dtype.name} values"
        )
    return rows


def mapped(path: Path, dtype: np.dtype, shape: Shape, offset: int, order: Order) -> StoredArray:
    """Make the array that begins `offset` bytes into a file. The caller checks the file's size."""

    def fetch(index: Index) -> np.ndarray:
        if not index:
            flat = np.fromfile(path, dtype, math.prod(shape), offset=offset)
            return flat.reshape(shape, order=order)
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return StoredArray(path, shape, fetch)


def unpacked(path: Path, dtype: np.dtype, count: int, offset: int) -> tuple[np.ndarray, int]:
    """Give `count` numbers from `offset` bytes into a compressed file, and its unpacked size.

    There are fewer numbers if the file ends early. It is read to its end, which verifies its
    checksum, and is refused if it unpacks to more than `MAX_UNPACKED_BYTES`.
    """
    size = count * dtype.itemsize
    require_memory(2 * size, f"{path}: an array of {count:,} numbers")
    kept, held = bytearray(), 0
    with open_unpacked(path) as stream:
        while piece := stream.read(_PIECE_BYTES):
            kept += piece[max(offset - held, 0) : max(offset + size - held, 0)]
            held += len(piece)
            if held > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: unpacks to more than the {MAX_UNPACKED_BYTES / 2**30:g} GB allowed "
                    "for a compressed file; unpack it first"
                )
    return np.frombuffer(kept, dtype, len(kept) // dtype.itemsize), held


def size_mismatch(path: Path, dtype: np.dtype, shape: Shape, offset: int, held: int) -> str:
    """Give the message for a file of `held` bytes that is not the size of the described array."""
    needed = offset + math.prod(shape) * dtype.itemsize
    return (
        f"{path}: {dtype.name} of shape {shape} needs {needed:,} bytes, "
        f"and the file {'unpacks to' if is_packed(path) else 'has'} {held:,}"
    )


def _later_frames(path: Path, raw: Raw, dtype: np.dtype, count: int, held: int) -> int:
    """The number of whole frames that follow the array."""
    size = count * dtype.itemsize
    later, spare = divmod(held - raw.offset - size, size)
    earlier, whole = raw.offset // size, later >= 0 and not spare
    if raw.frames is None:
        # A file that is simply too long is what a wrong dtype or shape looks like, so it takes
        # an offset that skips a frame to show that frames are meant.
        fits = whole and (not later or earlier > 0)
    else:
        fits = whole and earlier + 1 + later == raw.frames
    if fits:
        return later
    mismatch = size_mismatch(path, dtype, raw.shape or (), raw.offset, held)
    if not is_packed(path) and (compression := compression_of(path)):
        raise InputError(f"{mismatch}; it is compressed with {compression}, so unpack it first")
    if raw.frames is not None:
        raise InputError(
            f"{path}: its {held:,} bytes are not {raw.frames} frames of {dtype.name} of shape "
            f"{raw.shape}, {size:,} bytes each, with one at offset {raw.offset:,}"
        )
    hints = []
    if types := _TYPES_OF_WIDTH.get((held - raw.offset) / count):  # type: ignore[call-overload]
        hints.append(f"; that size fits {types}")
    if whole:
        hints.append(f"; if it holds {later + 1} frames, give frames: {later + 1}")
    elif held > size and not raw.offset:
        hints.append(f"; if it begins with a header, give offset: {held - size}")
    raise InputError(mismatch + "".join(hints))


def _spelled(dtype: np.dtype) -> str:
    """The type as it is written in YAML."""
    return dtype.name if dtype.isnative else f"'{dtype.str}'"
