"""Opens arrays in NumPy, MATLAB, HDF5, NIfTI, CSV and raw binary files.

An opened array tells its shape, so that it can be checked before the values are asked for.
"""

import functools
import math
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from sdprecon.errors import InputError, import_extra, quoted, reading, suggestion
from sdprecon.formats.csv_table import read_csv
from sdprecon.formats.nifti import MAX_DEFLATE_RATIO, read_nifti_array
from sdprecon.system.resources import require_memory

Index = tuple[int | slice, ...]
Shape = tuple[int, ...]

_NOT_NUMBERS = ("struct", "cell", "char", "object", "function", "opaque")  # MATLAB's classes


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in a file, whose shape is known and whose values are given on request.

    `fetch(index)` reads a part and `fetch(())` the whole, and the caller may change the result. Use
    `read`, which adds the checks.
    """

    path: Path
    shape: Shape
    fetch: Callable[[Index], np.ndarray]

    def read(self, index: Index = ()) -> np.ndarray:
        """Read the whole array, or the part that `index` picks with an int or slice for each axis.

        The values keep the type that they are read in. An `InputError` is raised if they would not
        fit in memory, cannot be read, or are not real numbers.
        """
        kept = [n for n, i in zip(self.shape, index, strict=False) if isinstance(i, slice)]
        size = math.prod(kept if index else self.shape)
        require_memory(8 * size, f"{self.path}: an array of shape {self.shape}")
        with reading(self.path, "an array"):
            values = np.asarray(self.fetch(index))
        _check_type(self.path, values.dtype)
        return values


class Raw(NamedTuple):
    """The description of a raw binary file, which has no header to describe itself.

    `dtype` is a NumPy type such as ">i2", and `offset` is the number of bytes to skip. `order` is C
    if the last axis is fastest, and F if the first is.
    """

    dtype: str
    shape: Shape | None
    offset: int
    order: str


def open_array(path: Path, name: str | None = None, raw: Raw | None = None) -> StoredArray:
    """Open an array, choosing the format by the file's ending.

    `name` picks an array in a file that holds several, and `raw` describes raw binary. MATLAB
    arrays have their axes in the order that MATLAB shows. NIfTI and text files are read at once; in
    the other formats no value is read until it is asked for.
    """
    suffix = ".nii" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
    with reading(path, f"a {suffix} array" if suffix else "an array"):
        if raw is None and suffix in _CONTAINERS:
            return _CONTAINERS[suffix](path, name)
        if name is not None:
            raise InputError(f"{path}: holds no named arrays, so {quoted(name)} is not in it")
        if raw is not None and suffix not in (*_CONTAINERS, ".npy", ".nii", ".csv"):
            return _raw(path, raw)
        if raw is not None:
            raise InputError(f"{path}: states its own type; dtype is for raw binary")
        if suffix == ".npy":
            return open_npy(path)
        if suffix in (".nii", ".csv", ".tsv", ".txt"):
            values = read_nifti_array(path) if suffix == ".nii" else read_csv(path)
            return _loaded(path, values.shape, lambda: values)
    raise InputError(
        f"{path}: not .npy, .npz, .mat, .h5, .nii, .csv or .hs; for raw binary give its dtype"
    )


def array_names(path: Path) -> list[str] | None:
    """List the arrays in a .npz, .mat or HDF5 file, or give None for any other format.

    MATLAB and HDF5 variables that do not hold numbers are left out.
    """
    opener = _CONTAINERS.get(path.suffix.lower())
    if opener is None:
        return None
    with reading(path, f"a {path.suffix.lower()} file"):
        if opener is _npz:
            with zipfile.ZipFile(path) as archive:
                return [name.removesuffix(".npy") for name in archive.namelist()]
        from scipy import io

        if opener is _mat and io.matlab.matfile_version(str(path))[0] != 2:
            return [name for name, _, kind in io.whosmat(str(path)) if kind not in _NOT_NUMBERS]
        h5py = import_extra("h5py", "hdf5", path)
        with h5py.File(path, "r") as file:
            return [name for name in _hdf5_names(h5py, file) if file[name].dtype.kind in "biuf"]


def _check_type(path: Path, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds pickled objects, which are never loaded; save plain numbers"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{path}: holds {dtype}, not real numbers")


def _loaded(path: Path, shape: Shape, load: Callable[[], np.ndarray]) -> StoredArray:
    """An array whose format cannot be read in parts."""

    @functools.cache
    def whole() -> np.ndarray:
        require_memory(8 * math.prod(shape), f"{path}: an array of shape {shape}")
        return load()

    return StoredArray(path, shape, lambda index: whole()[index].copy() if index else load())


def _mapped(path: Path, dtype: np.dtype, shape: Shape, offset: int, order: Any) -> StoredArray:
    needed, held = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed != held:
        raise InputError(
            f"{path}: {dtype.name} of shape {shape} needs {needed:,} bytes, "
            f"and the file has {held:,}"
        )

    def fetch(index: Index) -> np.ndarray:
        if not index:
            return np.fromfile(path, dtype, offset=offset).reshape(shape, order=order)
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return StoredArray(path, shape, fetch)


def _npy_header(path: Path, stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    if stream.read(1) == b"\x80":
        raise InputError(f"{path}: is a pickle, which is never loaded; save it with numpy.save")
    stream.seek(0)
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
        stream
    )
    _check_type(path, dtype)
    return shape, fortran, dtype


def open_npy(path: Path) -> StoredArray:
    """Open a .npy file without reading its values.

    Pickled objects are refused, and so is a file whose size is not the one that its header implies.
    """
    with reading(path, "a .npy array"), path.open("rb") as stream:
        shape, fortran, dtype = _npy_header(path, stream)
        return _mapped(path, dtype, shape, stream.tell(), "F" if fortran else "C")


def _raw(path: Path, raw: Raw) -> StoredArray:
    try:
        dtype = np.dtype(raw.dtype)
    except (TypeError, ValueError, SyntaxError):
        raise InputError(f"{path}: dtype {quoted(raw.dtype)} is not a NumPy type") from None
    _check_type(path, dtype)
    if raw.shape is None:
        raise InputError(f"{path}: raw binary needs its axes, or its shape")
    return _mapped(path, dtype, raw.shape, raw.offset, raw.order)


def _choose(path: Path, name: str | None, names: Iterable[str]) -> str:
    held = list(names)
    if name is None and len(held) == 1:
        return held[0]
    if name is not None and name.lstrip("/") in held:
        return name.lstrip("/")
    listed = ", ".join(held[:20]) or "no arrays"
    if name is None:
        raise InputError(f"{path}: holds {listed}; name one with `variable`")
    raise InputError(f"{path}: holds {listed}, not {quoted(name)}{suggestion(name, held)}")


def _npz(path: Path, name: str | None) -> StoredArray:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        member = members[_choose(path, name, members)]
        with archive.open(member) as stream:
            shape, _, dtype = _npy_header(path, stream)
    needed = math.prod(shape) * dtype.itemsize
    if needed > member.file_size:
        raise InputError(
            f"{path}: shape {shape} needs {needed:,} bytes, and the array has {member.file_size:,}"
        )

    def load() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return _loaded(path, shape, load)


def _mat(path: Path, name: str | None) -> StoredArray:
    from scipy import io, sparse

    if io.matlab.matfile_version(str(path))[0] == 2:
        return _hdf5(path, name, matlab=True)
    held = {variable: (shape, kind) for variable, shape, kind in io.whosmat(str(path))}
    chosen = _choose(path, name, held)
    shape, kind = held[chosen]
    if kind in _NOT_NUMBERS:
        raise InputError(f"{path}: {chosen} is a {kind}; save the array as a variable of its own")
    if kind != "sparse" and math.prod(shape) > MAX_DEFLATE_RATIO * path.stat().st_size:
        raise InputError(f"{path}: is too small to hold {chosen}, of shape {shape}")

    def load() -> np.ndarray:
        values = io.loadmat(str(path), variable_names=[chosen])[chosen]
        return values.toarray() if sparse.issparse(values) else values

    return _loaded(path, shape, load)


def _hdf5_names(h5py: Any, file: Any) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [name for name in names if isinstance(file[name], h5py.Dataset) and name[0] != "#"]


def _hdf5(path: Path, name: str | None, matlab: bool = False) -> StoredArray:
    """MATLAB stores its axes in reverse; they are given back as MATLAB shows them."""
    h5py = import_extra("h5py", "hdf5", path)
    step = -1 if matlab else 1
    with h5py.File(path, "r") as file:
        chosen = _choose(path, name, _hdf5_names(h5py, file))
        if file[chosen].external or file[chosen].is_virtual:
            raise InputError(f"{path}: {chosen} is stored in other files, which is not supported")
        if file[chosen].dtype.kind not in "biuf":
            raise InputError(f"{path}: {chosen} holds {file[chosen].dtype}, not real numbers")
        shape = tuple(file[chosen].shape[::step])

    def fetch(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = file[chosen][index[::step]]
        return values.T if matlab else values

    return StoredArray(path, shape, fetch)


_CONTAINERS: dict[str, Callable[[Path, str | None], StoredArray]] = {
    ".npz": _npz,
    ".mat": _mat,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), _hdf5),
}
