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
def count_keys(counts: np.ndarray, keys: np.ndarray, weights: np.ndarray) -> None:
    """Add each key's weight, or 1 without any, to the uint32 `counts`.

    Negative keys are passed over. Threads may share `counts`.
    """
    for n in range(len(keys)):
        _prefetch(counts, max(keys[min(n + _AHEAD, len(keys) - 1)], 0))
        if keys[n] >= 0:
            _add(counts, keys[n], np.uint32(weights[n] if len(weights) else 1))


@kernel
def group_by_view(keys: np.ndarray, per_view: int, starts: np.ndarray, out: np.ndarray) -> None:
    """Write the keys that are not negative to `out`, view by view, counted from their view's first.

    `starts` must hold views + 2 zeros. Those of view v then begin at `starts[v]`.
    """
    for n in range(len(keys)):
        if keys[n] >= 0:
            starts[np.uintp(quotient(keys[n], per_view) + 2)] += 1
    for view in range(2, len(starts)):
        starts[view] += starts[view - 1]
    for n in range(len(keys)):
        if keys[n] >= 0:
            view = quotient(keys[n], per_view)
            out[np.uintp(starts[np.uintp(view + 1)])] = keys[n] - view * per_view
            starts[np.uintp(view + 1)] += 1


@kernel
def merge_keys(
    old: tuple[np.ndarray, np.ndarray], keys: np.ndarray, new: tuple[np.ndarray, np.ndarray]
) -> int:
    """Merge sorted `keys` with the `old` (distinct keys, counts) into `new`; give its length."""
    (old_keys, old_counts), (new_keys, new_counts) = old, new
    i, j, length, last, count = 0, 0, 0, np.int64(-1), np.int64(0)
    while i < len(old_keys) or j < len(keys):
        if j == len(keys) or (i < len(old_keys) and old_keys[np.uintp(i)] <= keys[np.uintp(j)]):
            key, more = np.int64(old_keys[np.uintp(i)]), np.int64(old_counts[np.uintp(i)])
            i += 1
        else:
            key, more = np.int64(keys[np.uintp(j)]), np.int64(1)
            j += 1
        # A branch on whether the key repeats could not be foreseen.
        length, count, last = length + (key != last), count * (key == last) + more, key
        new_keys[np.uintp(length - 1)], new_counts[np.uintp(length - 1)] = key, count
    return length


@kernel
def unpack_keys(
    view: tuple[np.ndarray, np.ndarray], first_line: int, tof_bins: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray], sums: np.ndarray,
) -> None:  # fmt: skip
    """Turn a view's (keys, counts) into (line, TOF bin, counts), and add to any flat `sums`."""
    (keys, counts), (lines, bins, floats) = view, out
    for n in range(len(keys)):
        own = quotient(np.int64(keys[n]), tof_bins)
        lines[n], bins[n], floats[n] = first_line + own, keys[n] - own * tof_bins, counts[n]
        if len(sums):
            sums[np.uintp(first_line + own)] += floats[n]


@kernel
def planes_of_lines(lines: np.ndarray, planes: int, out: np.ndarray) -> None:
    """Write the remainder of each line's index by the number of planes."""
    for n in range(len(lines)):
        out[n] = lines[n] - quotient(np.int64(lines[n]), planes) * planes


@kernel
def take_lines(values: np.ndarray, lines: np.ndarray, divisor: np.float32, out: np.ndarray) -> None:
    """Write `values[lines]` / `divisor`. NumPy would first copy all the indices to 64 bits."""
    for n in range(len(lines)):
        out[n] = values[np.uintp(lines[n])] / divisor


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
        turned = np.int64(view >= half)  # a branch on it could not be foreseen
        view, signed = view - half * turned, signed - 2 * signed * turned
        first, second = first + (second - first) * turned, second + (first - second) * turned
        tof += (ring.tof_bins - 1 - 2 * tof) * turned
        radial, plane = signed + ring.bins // 2, ring.table[np.uintp(first), np.uintp(second)]
        line = (quotient(view, ring.view_mashing) * ring.bins + radial) * ring.planes + plane
        covered = (radial >= 0) & (radial < ring.bins) & (plane >= 0)
        keys[n] = line * ring.tof_bins + tof if covered else -1


@helper
def _wrapped(number: int, period: int) -> Any:
    return number + period * ((number < 0) - np.int64(number >= period))
