"""Sinograms that are not held in memory, and the questions that any sinogram can answer.

A short scan of a large scanner has far fewer counts than bins, and its background follows from a
few small tables. Such a sinogram gives any of its views when asked, as nibabel's array proxies do.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

type Values = np.ndarray | LazySinogram
"""A float32 (views, bins, planes) sinogram of either kind."""


class LazySinogram(NDArrayOperatorsMixin, ABC):
    """A read-only float32 (views, bins, planes) sinogram whose views are computed on request.

    Indexing it by views, or iterating over it, gives plain arrays. Any other use as an array works
    too, but builds the whole array each time. A "line" is an index into the flattened sinogram,
    and "sorted" lines need only be in the order of their views.
    """

    dtype, ndim = np.dtype(np.float32), 3

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape, self.size = shape, math.prod(shape)
        self.nbytes = self.size * self.dtype.itemsize

    @abstractmethod
    def view(self, view: int) -> np.ndarray:
        """Give one view as a new (bins, planes) array. Several threads may ask at once."""

    def at(self, lines: np.ndarray) -> np.ndarray:
        """Give the values of some sorted lines. A subclass may know a quicker way."""
        values, per_view = np.empty(len(lines), np.float32), self.size // len(self)
        for view, part in enumerate(view_slices(lines, self.shape)):
            if part.stop > part.start:
                values[part] = self.view(view).ravel()[lines[part] - view * per_view]
        return values

    def total(self) -> float:
        """Give the sum of all values. A subclass may know a quicker way."""
        return _sum_of_views(self)

    def parts(self) -> list[np.ndarray]:
        """Give arrays whose content determines this sinogram's. A subclass may know small ones."""
        return [self[:]]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.view, range(len(self)))

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        parts = first, *rest
        if any(part is Ellipsis or part is None for part in parts) or np.ndim(first) > 1:
            return self[:][index]
        if not all(isinstance(part, slice | int) for part in rest):
            return self[:][index]
        views = np.arange(len(self))[first]
        if views.ndim == 0:
            return self.view(int(views))[*rest]
        each = np.broadcast_to(np.float32(0), self.shape[1:])[*rest]
        values = np.empty((len(views), *each.shape), np.float32)
        for place, view in enumerate(views):
            values[place] = self.view(view)[*rest]
        return values

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, LazySinogram) for each in options.get("out", ())):
            raise TypeError("a lazy sinogram cannot be changed")
        arrays = (each[:] if isinstance(each, LazySinogram) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name) or name in ("shape", "size"):
            raise AttributeError(name)
        whole = self[:]
        whole.flags.writeable = False  # a change would be lost
        return getattr(whole, name)


class SparseSinogram(LazySinogram):
    """A sinogram that is zero but for the float32 `values` of its sorted, distinct `lines`."""

    def __init__(self, shape: tuple[int, int, int], lines: np.ndarray, values: np.ndarray) -> None:
        super().__init__(shape)
        self.lines, self.values = lines, values
        self._parts = view_slices(lines, shape)

    @classmethod
    def of(cls, sinogram: Values) -> SparseSinogram:
        """List the lines of any sinogram that are not zero."""
        if isinstance(sinogram, SparseSinogram):
            return sinogram
        lines, values = [], []
        for number, view in enumerate(sinogram):
            found = np.flatnonzero(view != 0)
            lines.append(found + number * view.size)
            values.append(view.ravel()[found])
        views, bins, planes = sinogram.shape
        return cls((views, bins, planes), np.concatenate(lines), np.concatenate(values))

    @classmethod
    def summed(
        cls, shape: tuple[int, int, int], lines: np.ndarray, values: np.ndarray
    ) -> SparseSinogram:
        """Add up the values of lines that are in rising order, and may repeat."""
        firsts = np.flatnonzero(np.diff(lines, prepend=-1))
        sums = np.add.reduceat(values, firsts) if len(firsts) else values
        return cls(shape, lines[firsts].astype(np.int64), sums)

    def with_values(self, values: np.ndarray) -> SparseSinogram:
        """Give the sinogram of other values on the same lines."""
        return SparseSinogram(self.shape, self.lines, values)

    def view(self, view: int) -> np.ndarray:
        values, part = np.zeros(self.shape[1:], np.float32), self._parts[view]
        values.ravel()[self.lines[part] - view * values.size] = self.values[part]
        return values

    def at(self, lines: np.ndarray) -> np.ndarray:
        return self.values.copy() if lines is self.lines else super().at(lines)

    def total(self) -> float:
        return float(self.values.sum(dtype=np.float64))

    def parts(self) -> list[np.ndarray]:
        return [self.lines, self.values]


class ScaledSinogram(LazySinogram):
    """Another sinogram times one number."""

    def __init__(self, sinogram: Values, factor: float) -> None:
        views, bins, planes = sinogram.shape
        super().__init__((views, bins, planes))
        self._sinogram, self._factor = sinogram, np.float32(factor)

    def view(self, view: int) -> np.ndarray:
        return self._sinogram[view] * self._factor

    def at(self, lines: np.ndarray) -> np.ndarray:
        return values_at(self._sinogram, lines) * self._factor

    def total(self) -> float:
        return total(self._sinogram) * float(self._factor)


class SummedSinogram(LazySinogram):
    """The sum of two sinograms."""

    def __init__(self, first: Values, second: Values) -> None:
        views, bins, planes = first.shape
        super().__init__((views, bins, planes))
        self._first, self._second = first, second

    def view(self, view: int) -> np.ndarray:
        return self._first[view] + self._second[view]

    def at(self, lines: np.ndarray) -> np.ndarray:
        return values_at(self._first, lines) + values_at(self._second, lines)

    def total(self) -> float:
        return total(self._first) + total(self._second)

    def parts(self) -> list[np.ndarray]:
        return [*parts_of(self._first), *parts_of(self._second)]


def broadcast(values: Values, shape: tuple[int, int, int]) -> Values:
    """Give an array in a sinogram's shape, without a copy, or a lazy sinogram as it is."""
    return values if isinstance(values, LazySinogram) else np.broadcast_to(values, shape)


def parts_of(sinogram: Values) -> list[np.ndarray]:
    """Give arrays whose content determines a sinogram's, as for a digest."""
    return sinogram.parts() if isinstance(sinogram, LazySinogram) else [sinogram]


def view_slices(lines: np.ndarray, shape: tuple[int, ...]) -> list[slice]:
    """Give the part of some sorted lines that lies in each view."""
    firsts = np.arange(shape[0] + 1) * math.prod(shape[1:])
    cuts = np.searchsorted(lines, firsts.astype(lines.dtype)).tolist()
    return [slice(*ends) for ends in itertools.pairwise(cuts)]


def values_at(sinogram: Values, lines: np.ndarray) -> np.ndarray:
    """Give the values of some sorted lines, as a new array."""
    return sinogram.at(lines) if isinstance(sinogram, LazySinogram) else sinogram.ravel()[lines]


def has_at_most(sinogram: Values, lines: float) -> bool:
    """Whether a sinogram is zero in all but so many lines."""
    if isinstance(sinogram, SparseSinogram):
        return len(sinogram.lines) <= lines
    found = itertools.accumulate(np.count_nonzero(view != 0) for view in sinogram)
    return all(so_far <= lines for so_far in found)


def total(sinogram: Values) -> float:
    """Give the sum of a sinogram."""
    return sinogram.total() if isinstance(sinogram, LazySinogram) else _sum_of_views(sinogram)


def _sum_of_views(sinogram: Values) -> float:
    """Each view is summed in float32, which is fast and exact enough."""
    with np.errstate(over="ignore"):
        quick = np.array([view.sum() for view in sinogram]).sum(dtype=np.float64)
    return float(quick if np.isfinite(quick) else sum(v.sum(dtype=np.float64) for v in sinogram))
