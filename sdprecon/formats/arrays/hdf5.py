"""Opens the datasets of HDF5 files, which include MATLAB's v7.3 files."""

from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, import_extra, quoted
from sdprecon.formats.arrays.stored import (
    Index,
    Shape,
    StoredArray,
    loaded,
    only_array,
    refuse_name,
)
from sdprecon.system.resources import require_memory

MATLAB_NUMBERS = (
    *("double", "single", "logical"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)


def hdf5_shapes(path: Path, matlab: bool = False) -> dict[str, Shape]:
    """Give the shape of each array of real numbers in the file, by one of its names."""
    shapes = {}

    def note(name: str, item: Any) -> None:
        # MATLAB keeps the parts of cells and objects in groups whose names begin with #.
        if name[0] != "#" and not _is_sparse(item.parent) and not _objection(item):
            shapes[name] = _shape(item, matlab)

    with import_extra("h5py", "hdf5", path).File(path, "r") as file:
        file.visititems(note)
    return shapes


def open_hdf5(path: Path, name: str | None, matlab: bool = False) -> StoredArray:
    """Open the array that `name` leads to, through any links within the file, or its only array.

    MATLAB stores its axes in reverse. With `matlab`, they are given back as MATLAB shows them.
    """
    h5py = import_extra("h5py", "hdf5", path)
    chosen = only_array(path, hdf5_shapes(path, matlab)) if name is None else name
    with h5py.File(path, "r") as file:
        link, item = file.get(chosen, getlink=True) if chosen.strip("/") else None, file.get(chosen)
        if isinstance(link, h5py.ExternalLink):
            raise InputError(
                f"{path}: {chosen} is a link to {link.path} in {link.filename}; name that file"
            )
        if isinstance(link, h5py.SoftLink) and item is None:
            raise InputError(f"{path}: {chosen} is a link to {link.path}, which does not exist")
        if item is None or not (hasattr(item, "dtype") or _is_sparse(item)):
            refuse_name(path, chosen, hdf5_shapes(path, matlab))
        if item.file != file:
            raise InputError(f"{path}: {chosen} lies in {item.file.filename}; name that file")
        if objection := _objection(item):
            raise InputError(f"{path}: {chosen} {objection}")
        shape, sparse = _shape(item, matlab), _is_sparse(item)

    def fetch(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            if sparse:
                return _filled(path, file[chosen], shape)
            values = file[chosen][index[::-1] if matlab else index]
        return values.T if matlab else values

    return loaded(path, shape, lambda: fetch(())) if sparse else StoredArray(path, shape, fetch)


def _is_sparse(item: Any) -> bool:
    return "MATLAB_sparse" in item.attrs


def _shape(item: Any, matlab: bool) -> Shape:
    if _is_sparse(item):
        return int(np.ravel(item.attrs["MATLAB_sparse"])[0]), item["jc"].size - 1
    return tuple(item.shape[::-1] if matlab else item.shape)


def _objection(item: Any) -> str | None:
    """Why a group or dataset is not an array of real numbers, or None if it is one."""
    kind = item.attrs.get("MATLAB_class", "double")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if kind not in MATLAB_NUMBERS:
        return f"is of MATLAB's class {quoted(kind)}, not an array of numbers"
    for part in item.values() if _is_sparse(item) else [item]:
        if not hasattr(part, "shape"):
            return "is not an array"
        if part.shape is None or "MATLAB_empty" in part.attrs:
            return "is empty"
        if part.external or part.is_virtual:
            return "is stored in other files, which is not supported"
        if part.dtype.kind not in "biuf":
            return f"holds {part.dtype}, not real numbers"
    return None


def _filled(path: Path, group: Any, shape: Shape) -> np.ndarray:
    """MATLAB keeps a sparse matrix by columns, and omits `data` and `ir` if it is all zeros."""
    from scipy import sparse

    if "data" not in group:
        return np.zeros(shape)
    parts = [group[name] for name in ("data", "ir", "jc")]
    require_memory(16 * sum(part.size for part in parts), f"{path}: a sparse matrix")
    values, rows, starts = (part[()].ravel() for part in parts)
    matrix = sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format()  # SciPy fills the array without checking bounds
    return matrix.toarray()
