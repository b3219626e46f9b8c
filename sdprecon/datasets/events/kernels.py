"""Kernels that turn events into keys, and count the keys."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdprecon.compute.jit import helper, kernel

LEFT_OUT = -(2**56)  # in a table of parts of keys; it makes any sum of them negative
_AHEAD = 48  # keys; a sinogram is far larger than the CPU's cache


class Ring(NamedTuple):
    """The sizes that place a pair of crystals in a layout, and its `geometry.plane_table`."""

    detectors: int
    view_mashing: int
    bins: int
    planes: int
    tof_bins: int
    tof_mashing: int
    table: np.ndarray


class Addresses(NamedTuple):
    """The parts of the key of a bin address, whose sum is the key.

    Row 0 of each table is for delayeds, and row 1 for prompts. `sinograms` has a column for each
    stored plane of each stored TOF bin. `ends` has the first address that each kind cannot have.
    """

    bins: np.ndarray
    views: np.ndarray
    sinograms: np.ndarray
    ends: np.ndarray


@intrinsic
def _add_one(_: Any, array: Any, index: Any) -> Any:
    """Add 1 to an element, even if other threads do so at the same time."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        one = context.get_constant(array.dtype, 1)
        builder.atomic_rmw("add", builder.gep(data, [values[1]]), one, "monotonic")

    return types.void(array, types.intp), emit


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching an element into the CPU's cache, to be written."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        at = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        arguments = [at, *(ir.IntType(32)(number) for number in (1, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, arguments)

    return types.void(array, types.intp), emit


@kernel
def count_keys(counts: np.ndarray, keys: np.ndarray, tof_bins: int) -> None:
    """Add 1 to the uint32 `counts` at the line of each key. Threads may share `counts`."""
    for n in range(len(keys)):
        _prefetch(counts, _line(keys[min(n + _AHEAD, len(keys) - 1)], tof_bins))
        _add_one(counts, _line(keys[n], tof_bins))


@helper
def _line(key: int, tof_bins: int) -> int:
    return key if tof_bins == 1 else _quotient(key, tof_bins)


@helper
def _quotient(number: Any, divisor: int) -> Any:
    """This is exact for numbers from 0 to 2^50, and much quicker than a division."""
    return np.int64((number + 0.5) * (1.0 / divisor))


@kernel
def merge_keys(
    old: tuple[np.ndarray, np.ndarray], keys: np.ndarray, new: tuple[np.ndarray, np.ndarray]
) -> int:
    """Merge sorted `keys` with the `old` (distinct keys, counts) into `new`; give its length."""
    (old_keys, old_counts), (new_keys, new_counts) = old, new
    i = j = length = 0
    while i < len(old_keys) or j < len(keys):
        if j == len(keys) or (i < len(old_keys) and old_keys[i] <= keys[j]):
            key, count = old_keys[i], np.int64(old_counts[i])
            i += 1
        else:
            key, count = keys[j], np.int64(0)
        while j < len(keys) and keys[j] == key:
            count += 1
            j += 1
        new_keys[length], new_counts[length] = key, count
        length += 1
    return length


@kernel
def crystal_keys(events: np.ndarray, ring: Ring, keys: np.ndarray) -> int:
    """Write the keys of the events that the layout covers, and give their number.

    The rows of `events` are ring 1, detector 1, ring 2, detector 2 and the unmashed TOF bin, which
    counts from 0 here. All must lie within the scanner.
    """
    half, kept = ring.detectors // 2, 0
    for n in range(events.shape[1]):
        first, second, timing = events[0, n], events[2, n], np.int64(events[4, n])
        signed = _wrapped(events[1, n] - events[3, n], ring.detectors) - half
        view = _wrapped(events[1, n] - (signed >> 1), ring.detectors)
        # Views cover half a turn: the other half is the same lines with their ends swapped.
        if view >= half:
            view, signed, first, second = view - half, -signed, second, first
            timing = ring.tof_bins * ring.tof_mashing - 1 - timing
        radial, plane = signed + ring.bins // 2, ring.table[first, second]
        line = (_quotient(view, ring.view_mashing) * ring.bins + radial) * ring.planes + plane
        keys[kept] = line * ring.tof_bins + _quotient(timing, ring.tof_mashing)
        kept += (radial >= 0) & (radial < ring.bins) & (plane >= 0)
    return kept


@helper
def _wrapped(number: int, period: int) -> Any:
    return number + period * ((number < 0) - np.int64(number >= period))


@kernel
def address_keys(
    words: np.ndarray, tables: Addresses, keys: np.ndarray
) -> tuple[int, int, int, int]:
    """Write the keys of the delayeds and the prompts among PETLINK words into the rows of `keys`.

    This gives the numbers of delayeds and of prompts that were kept, of all prompts, and of the
    events whose address lies beyond the tables.
    """
    bins, views = tables.bins.shape[1], tables.views.shape[1]
    delayeds = prompts = seen = beyond = 0
    for n in range(len(words)):
        word = np.int64(words[n])
        kind, address = word >> 30, word & (2**30 - 1)
        if kind > 1:
            continue
        seen += kind == 1
        if address >= tables.ends[kind]:
            beyond += 1
            continue
        row = _quotient(address, bins)
        sinogram = _quotient(address, bins * views)
        key = (
            tables.bins[np.uint64(kind), np.uint64(address - row * bins)]
            + tables.views[np.uint64(kind), np.uint64(row - sinogram * views)]
            + tables.sinograms[np.uint64(kind), np.uint64(sinogram)]
        )
        # Both are written and one is kept, since a branch on the kind could not be foreseen.
        keys[0, np.uint64(delayeds)], keys[1, np.uint64(prompts)] = key, key
        delayeds += (key >= 0) & (kind == 0)
        prompts += (key >= 0) & (kind == 1)
    return delayeds, prompts, seen, beyond
