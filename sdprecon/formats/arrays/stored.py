"""The `StoredArray` that every reader of arrays gives, and what those readers share."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from sdprecon.errors import InputError, quoted, reading, suggestion
from sdprecon.system.resources import require_memory

Index = tuple[int | slice, ...]
Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StoredArray:
    """An array in a file, whose shape is known and whose values are given on request.

    `fetch(index)` reads a part and `fetch(())` the whole, and the caller may change the result. Use
    `read`, which adds the checks. `companions` are any other files that the values come from, and
    `heading` has the words above a table's columns, if it has one for each.
    """

    path: Path
    shape: Shape
    fetch: Callable[[Index], np.ndarray]
    companions: tuple[Path, ...] = ()
    heading: tuple[str, ...] = ()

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
        check_type(self.path, values.dtype)
        return values


def check_type(place: object, dtype: np.dtype) -> None:
    """Refuse a type that is not one of real numbers, in a message that begins with `place`."""
    if dtype.hasobject:
        raise InputError(
            f"{place}: holds pickled objects, which are never loaded; save plain numbers"
        )
    if dtype.kind not in "biuf":
        held = "text" if dtype.kind in "SU" else dtype
        raise InputError(f"{place}: holds {held}, not real numbers")


def loaded(path: Path, shape: Shape, load: Callable[[], np.ndarray]) -> StoredArray:
    """Make the array of a format that cannot be read in parts. `load` reads all its values."""

    @functools.cache
    def whole() -> np.ndarray:
        require_memory(8 * math.prod(shape), f"{path}: an array of shape {shape}")
        return load()

    return StoredArray(path, shape, lambda index: whole()[index].copy() if index else load())


def in_memory(path: Path, values: np.ndarray, heading: tuple[str, ...] = ()) -> StoredArray:
    """Make the array of values that have been read already."""
    return StoredArray(path, values.shape, lambda index: np.array(values[index]), heading=heading)


def only_array(path: Path, shapes: dict[str, Shape]) -> str:
    """Give the name of a file's one array, from the shapes of all that hold real numbers.

    Single numbers beside it are taken as notes. A file with several arrays is refused.
    """
    names = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if not names:
        raise InputError(f"{path}: holds no arrays of numbers")
    if len(names) > 1:
        raise InputError(f"{path}: holds {', '.join(names[:20])}; name one with `variable`")
    return names[0]


def refuse_name(path: Path, name: str, shapes: dict[str, Shape]) -> NoReturn:
    """Raise the `InputError` for a name that is not among the file's arrays of real numbers."""
    listed = ", ".join(list(shapes)[:20]) or "no arrays of numbers"
    raise InputError(f"{path}: holds {listed}, not {quoted(name)}{suggestion(name, shapes)}")
