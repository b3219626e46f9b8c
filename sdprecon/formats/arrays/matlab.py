"""Opens the variables of MATLAB's .mat files, with their axes in the order that MATLAB shows."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.arrays.hdf5 import MATLAB_NUMBERS, hdf5_shapes, open_hdf5
from sdprecon.formats.arrays.stored import (
    Shape,
    StoredArray,
    check_type,
    loaded,
    only_array,
    refuse_name,
)
from sdprecon.formats.nifti import MAX_DEFLATE_RATIO
from sdprecon.system.resources import require_memory

_NUMBERS = (*MATLAB_NUMBERS, "sparse")
# Programs that write other things under the name .mat, by how their files begin.
_FOREIGN = {
    b"# ": "Octave's text format",
    b"Octave-1-": "Octave's binary format",
    b"\x1f\x8b": "Octave's compressed format",
    b"\x89HDF": "plain HDF5, as from Octave",
}

Variables = dict[str, tuple[Shape, str]]


def mat_shapes(path: Path) -> dict[str, Shape]:
    """Give the shape of each variable of real numbers, by its name.

    Before v7.3 this reads each one, since SciPy does not otherwise tell which are complex.
    """
    if _is_hdf5(path):
        return hdf5_shapes(path, matlab=True)
    shapes = _numeric(_variables(path))
    return {name: shape for name, shape in shapes.items() if np.isrealobj(_load(path, name, shape))}


def open_mat(path: Path, name: str | None) -> StoredArray:
    """Open the variable called `name`, or the only array. A sparse matrix is filled in."""
    from scipy import sparse

    if _is_hdf5(path):
        return open_hdf5(path, name, matlab=True)
    variables = _variables(path)
    shapes = _numeric(variables)
    if name is None:
        name = only_array(path, shapes if len(shapes) == 1 else mat_shapes(path))
    chosen = name.lstrip("/")
    if chosen not in variables:
        refuse_name(path, name, shapes)
    shape, kind = variables[chosen]
    if kind not in _NUMBERS:
        raise InputError(f"{path}: {chosen} is a {kind}; save the array as a variable of its own")

    def load() -> np.ndarray:
        values = _load(path, chosen, shape)
        check_type(f"{path}: {chosen}", values.dtype)
        if not sparse.issparse(values):
            return values
        values = values.tocsc()
        values.check_format()  # SciPy fills the array without checking bounds
        return values.toarray()

    return loaded(path, shape, load)


def _is_hdf5(path: Path) -> bool:
    from scipy import io

    with path.open("rb") as stream:
        start = stream.read(128)
    foreign = next((kind for mark, kind in _FOREIGN.items() if start.startswith(mark)), None)
    if start and b"\0" not in start and start.isascii() and not start.startswith(b"MATLAB"):
        foreign = foreign or "text, as from save -ascii"
    if foreign:
        raise InputError(f"{path}: is {foreign}, and not a MAT-file; write it with save -v7")
    return io.matlab.matfile_version(str(path))[0] == 2


def _variables(path: Path) -> Variables:
    """The shape and class of each variable, but for objects such as strings, dates and tables."""
    from scipy import io

    try:
        listed = io.whosmat(str(path))
    except TypeError:
        # An object has no shape, which stops SciPy's listing, so each variable is asked alone.
        require_memory(2 * path.stat().st_size, str(path))
        listed = []
        with path.open("rb") as stream:
            for _, alone in io.matlab.varmats_from_mat(stream):
                with suppress(TypeError):
                    listed += io.whosmat(alone)
    # The contents of the objects are in a variable that looks like an array of bytes.
    variables = {name: (shape, kind) for name, shape, kind in listed if not name.startswith("__")}
    for name, (shape, kind) in variables.items():
        dense = kind in MATLAB_NUMBERS and kind != "logical"  # a logical matrix may be sparse
        if dense and math.prod(shape) > MAX_DEFLATE_RATIO * path.stat().st_size:
            raise InputError(f"{path}: is too small to hold {name}, of shape {shape}")
    return variables


def _numeric(variables: Variables) -> dict[str, Shape]:
    return {name: shape for name, (shape, kind) in variables.items() if kind in _NUMBERS}


def _load(path: Path, name: str, shape: Shape) -> Any:
    from scipy import io

    most = min(math.prod(shape), MAX_DEFLATE_RATIO * path.stat().st_size)
    require_memory(8 * most, f"{path}: {name}, of shape {shape},")
    return io.loadmat(str(path), variable_names=[name], spmatrix=False)[name]
