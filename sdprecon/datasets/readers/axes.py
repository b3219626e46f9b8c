"""Opens a user's array as a (views, bins, planes) sinogram, whatever the order of its axes."""

import itertools
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.errors import InputError, naming
from sdprecon.formats.arrays import Shape, StoredArray, without_numbering
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout

Axes = tuple[str, ...]

_ORDER = ("view", "bin", "plane")


def open_term(
    key: str, source: ArraySource, layout: Layout, common: Axes | None, may_lack: Axes
) -> Sinogram:
    """Open the counts or another term as a `Sinogram` whose blocks have the shape of `layout`.

    `source` is a constant or an array, and `key` is its key in `input`, for messages.
    An array's axes are found by matching its sizes to the layout's, ignoring axes of size
    1. They must agree with the source's own `axes`, or else with `common`, the axes stated for all
    arrays. If several orders fit, as with equal numbers of views and bins, the axes must be stated.

    `may_lack` names the axes that this array can do without. An array without planes is the same in
    every plane.
    """
    if source.file is None:
        return Sinogram(key, lambda _: np.full(layout.shape, source.value, np.float32))
    name = f"{key}: {source.file}"
    sizes = dict(zip(_ORDER, layout.shape, strict=True), tof=layout.tof.bins if layout.tof else 1)
    stated = source.axes or common
    with naming(key):
        stored = source.open(tuple(sizes[axis] for axis in stated) if stated else None)
    with naming(name):
        exact = source.axes is not None
        stored, axes = _fitted(stored, lambda shape: _match(shape, sizes, stated, may_lack, exact))
    long_axes = [place for place, size in enumerate(stored.shape) if size != 1]
    spatial = [axis for axis in axes if axis != "tof"]

    def read(tof_bin: int) -> np.ndarray:
        index: list[int | slice] = []
        if "tof" in axes:
            index = [slice(None)] * len(stored.shape)
            index[long_axes[axes.index("tof")]] = tof_bin
        values = stored.read(tuple(index)).reshape([sizes[axis] for axis in spatial])
        values = values.transpose([spatial.index(axis) for axis in _ORDER if axis in spatial])
        values = values.reshape([sizes[axis] if axis in spatial else 1 for axis in _ORDER])
        if values.shape != layout.shape:
            values = np.broadcast_to(values, layout.shape)
        return _as_floats(values)

    files = tuple(dict.fromkeys((source.file, *stored.companions)))
    return Sinogram(name, read, sizes["tof"] if "tof" in axes else 1, files)


def _as_floats(values: np.ndarray) -> np.ndarray:
    """Give C-ordered float32. Other numbers of that size are converted where they lie."""
    if values.dtype == np.float32 or values.itemsize != 4 or not values.flags.carray:
        return np.require(values, np.float32, ["C", "W"])
    floats = values.view(np.float32)
    for target, view in zip(floats, values, strict=True):
        target[:] = view.astype(np.float32)
    return floats


def _fitted(stored: StoredArray, match: Callable[[Shape], Axes]) -> tuple[StoredArray, Axes]:
    """The array and its axes. A table that fits only without its numbering loses that."""
    try:
        return stored, match(stored.shape)
    except InputError:
        for trimmed in without_numbering(stored):
            with suppress(InputError):
                return trimmed, match(trimmed.shape)
        raise


def _match(
    shape: Shape, sizes: dict[str, int], stated: Axes | None, may_lack: Axes, exact: bool
) -> Axes:
    """The names of the array's axes, leaving out those of size 1."""
    lengths = tuple(size for size in shape if size != 1)
    needed = [axis for axis, size in sizes.items() if size != 1]
    fitting = [
        axes
        for axes in itertools.permutations(needed, len(lengths))
        if tuple(sizes[axis] for axis in axes) == lengths and set(needed) <= {*axes, *may_lack}
    ]
    agreeing = fitting
    if stated:
        named = [axis for axis in stated if axis in needed]
        agreeing = [a for a in fitting if list(a) == [n for n in named if exact or n in a]]
    if len(agreeing) == 1:
        return agreeing[0]
    readings = " or ".join(f"[{', '.join(axes)}]" for axes in agreeing or fitting)
    if agreeing:
        raise InputError(f"shape {shape} could be {readings}; give this array's `axes`")
    scanner = ", ".join(f"{axis} {sizes[axis]}" for axis in needed)
    if stated and fitting:
        raise InputError(
            f"shape {shape} does not fit axes [{', '.join(stated)}], as the scanner has {scanner}; "
            f"it fits {readings}"
        )
    raise InputError(f"shape {shape} does not fit the scanner, which has {scanner}")
