"""Kernels that turn events into keys, and count the keys."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdprecon.compute.index_kernels import quotient
from sdprecon.compute.jit import helper, kernel

_AHEAD = 48  # keys; a sinogram is far larger than the CPU's cache


class Ring(NamedTuple):
    """The sizes that place a pair of crystals in a layout, and its `geometry.plane_table`."""

    detectors: int
    view_mashing: int
    bins: int
    planes: int
    tof_bins: int
    table: np.ndarray
    has_own_bins: bool


@intrinsic
def _add(_: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to an element, even if other threads do so at the same time."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "monotonic")

    return types.void(array, types.intp, array.dtype), emit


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
def count_keys(counts: np.ndarray, keys: np.ndarray, weights: np.ndarray, tof_bins: int) -> int:
    """Add each key's weight, or 1 without any, to the uint32 `counts` at its line; give their sum.

    Negative keys are passed over. Threads may share `counts`.
    """
    total = 0
    for n in range(len(keys)):
        _prefetch(counts, _line(max(keys[min(n + _AHEAD, len(keys) - 1)], 0), tof_bins))
        if keys[n] >= 0:
            weight = weights[n] if len(weights) else 1
            _add(counts, _line(keys[n], tof_bins), np.uint32(weight))
            total += weight
    return total


@helper
def _line(key: int, tof_bins: int) -> int:
    return key if tof_bins == 1 else quotient(key, tof_bins)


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
def nearest_crystals(
    angles: np.ndarray,
    z_mm: np.ndarray,
    detectors: int,
    rings: int,
    pitch_mm: float,
    offset_turns: float,
    numbers: np.ndarray,
    inside: np.ndarray,
) -> None:
    """Write the crystal that is nearest to each photon, and clear `inside` beyond the rings."""
    for n in range(len(numbers)):
        place = np.rint((angles[n] / (2 * math.pi) - offset_turns) * detectors)
        detector = place - detectors * np.floor(place / detectors)
        # One ring takes the events of any z.
        ring = np.floor(z_mm[n] / pitch_mm + rings / 2) if rings > 1 else 0.0
        inside[n] &= (ring >= 0) & (ring < rings)
        detector, ring = min(max(detector, 0), detectors - 1), min(max(ring, 0), rings - 1)
        numbers[n] = np.int32(ring * detectors + detector)


@kernel
def crystal_keys(crystals: np.ndarray, tof_bin: np.ndarray, ring: Ring, keys: np.ndarray) -> None:
    """Write the key of each pair of `crystals`, or -1. `tof_bin` is empty without TOF."""
    half = ring.detectors // 2
    for n in range(len(keys)):
        first, second = (
            quotient(crystals[0, n], ring.detectors),
            quotient(crystals[1, n], ring.detectors),
        )
        one = crystals[0, n] - first * ring.detectors
        other = crystals[1, n] - second * ring.detectors
        tof = np.int64(tof_bin[n]) if len(tof_bin) else 0
        signed = _wrapped(one - other, ring.detectors) - half
        view = _wrapped(one - (signed >> 1), ring.detectors)
        # Views cover half a turn: the other half is the same lines with their ends swapped.
        if view >= half:
            view, signed, first, second = view - half, -signed, second, first
            tof = ring.tof_bins - 1 - tof
        radial, plane = signed + ring.bins // 2, ring.table[first, second]
        line = (quotient(view, ring.view_mashing) * ring.bins + radial) * ring.planes + plane
        covered = (radial >= 0) & (radial < ring.bins) & (plane >= 0)
        keys[n] = line * ring.tof_bins + tof if covered else -1


@helper
def _wrapped(number: int, period: int) -> Any:
    return number + period * ((number < 0) - np.int64(number >= period))
