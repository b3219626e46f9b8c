"""Kernels that give the efficiency of pairs of crystals, and list the pairs in coincidence."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.projection.listmode.cell_kernels import view_of
from sdprecon.projection.listmode.ray_kernels import point

_ZERO, _HALF, _LAST, _ONE = map(np.float32, (0, 0.5, 0.99999, 1))


class Modules(NamedTuple):
    """A factor for each pair of crystals, in tables that pairs of modules may share.

    For crystals i and j of the modules m and n it is `values[offset[m, n] + within[i] x strides[m,
    n, 0] + within[j] x strides[m, n, 1]]`, or 0 where the offset is negative.
    """

    module: np.ndarray
    within: np.ndarray
    offset: np.ndarray
    strides: np.ndarray
    values: np.ndarray


class Response(NamedTuple):
    """A factor for each end of a line, by the angles at which it meets the crystal.

    For crystal i it is interpolated in `values[kinds[i]]`, whose axes are even in the sine of the
    angle across, from -1 to 1, and in that of the tilt, from 0 to 1. `kinds` is empty without any.
    """

    kinds: np.ndarray
    values: np.ndarray


class Detector(NamedTuple):
    """The crystals, and the limits of coincidence. `modules.module` is empty if there are none.

    A pair's efficiency is `scale` x those of its crystals x its modules' factor x the
    response at both ends, and if `geometric`, x cos(a1) cos(a2) / L^2.
    """

    centres: np.ndarray
    normals: np.ndarray
    efficiencies: np.ndarray
    modules: Modules
    scale: float
    geometric: bool
    radius_mm: float
    axial_mm: float
    response: Response


class Walk(NamedTuple):
    """`Crystals.columns`, and the pairs to list: every `stride`-th, in the `wanted` views."""

    members: np.ndarray
    starts: np.ndarray
    wanted: np.ndarray
    stride: float


class PairList(NamedTuple):
    """Output buffers for pairs of crystals, in groups that each join two columns.

    The pairs of group g begin at `starts[g]`, and belong to view `views[g]`.
    """

    first: np.ndarray
    second: np.ndarray
    efficiencies: np.ndarray
    starts: np.ndarray
    views: np.ndarray


@helper
def _in_field(detector: Detector, i: int, j: int) -> bool:
    p, q = point(detector.centres, i), point(detector.centres, j)
    flat = (q[0] - p[0]) ** 2 + (q[1] - p[1]) ** 2
    return (p[0] * q[1] - p[1] * q[0]) ** 2 < flat * detector.radius_mm**2


@helper
def _node(detector: Detector, i: int, dx: float, dy: float, dz: float) -> tuple[Any, Any, Any, Any]:
    """The node of the response below a photon's direction into crystal i, and how far beyond."""
    n, (_, columns, rows) = point(detector.normals, i), detector.response.values.shape
    # Both ends of a line share these two roots, and most crystals need no others.
    flat = np.float32(dx * dx + dy * dy + 1e-12)
    sine = np.float32(n[0] * dy - n[1] * dx) * (_ONE / np.sqrt(flat))
    tilt = np.float32(abs(dz)) / np.sqrt(flat + np.float32(dz * dz))
    if abs(n[2]) > 1e-4:
        level, inwards = n[0] * n[0] + n[1] * n[1], n[0] * dx + n[1] * dy + n[2] * dz
        across = (n[0] * dy - n[1] * dx) / math.sqrt(level) if level > 1e-6 else dx
        in_plane = max(inwards * inwards + across * across, 1e-12)
        sine = np.float32(across / math.sqrt(in_plane))
        tilt = np.float32(math.sqrt(max(1 - in_plane / (dx * dx + dy * dy + dz * dz), 0.0)))
    a = min(max((sine + _ONE) * _HALF, _ZERO), _LAST) * np.float32(columns - 1)
    t = min(tilt, _LAST) * np.float32(rows - 1)
    column, row = np.int32(a), np.int32(t)
    return np.uintp(column), np.uintp(row), a - np.float32(column), t - np.float32(row)


@helper
def _response(detector: Detector, i: int, dx: float, dy: float, dz: float) -> float:
    a, t, da, dt = _node(detector, i, dx, dy, dz)
    values, k, one = detector.response.values, detector.response.kinds[np.uintp(i)], np.uintp(1)
    low = values[k, a, t] + da * (values[k, a + one, t] - values[k, a, t])
    high = values[k, a, t + one] + da * (values[k, a + one, t + one] - values[k, a, t + one])
    return low + dt * (high - low)


@kernel
def add_by_angle(
    sums: np.ndarray, first: np.ndarray, second: np.ndarray, values: np.ndarray, detector: Detector
) -> None:
    """Share each pair's value among the nodes of the response at both of its ends."""
    for n in range(len(values)):
        for i, j in ((first[n], second[n]), (second[n], first[n])):
            p, q = point(detector.centres, i), point(detector.centres, j)
            if values[n] > 0:
                a, t, da, dt = _node(detector, i, p[0] - q[0], p[1] - q[1], p[2] - q[2])
                k, one = detector.response.kinds[np.uintp(i)], np.uintp(1)
                sums[k, a, t] += values[n] * (1 - da) * (1 - dt)
                sums[k, a + one, t] += values[n] * da * (1 - dt)
                sums[k, a, t + one] += values[n] * (1 - da) * dt
                sums[k, a + one, t + one] += values[n] * da * dt


@helper
def _efficiency(detector: Detector, i: int, j: int) -> float:
    p, q = point(detector.centres, i), point(detector.centres, j)
    m, n = point(detector.normals, i), point(detector.normals, j)
    dx, dy, dz = q[0] - p[0], q[1] - p[1], q[2] - p[2]
    one, other = -(m[0] * dx + m[1] * dy + m[2] * dz), n[0] * dx + n[1] * dy + n[2] * dz
    a, b, modules = np.uintp(i), np.uintp(j), detector.modules
    found = detector.scale * detector.efficiencies[a] * detector.efficiencies[b]
    if min(one, other) < 1e-3 or abs(dz) > detector.axial_mm:
        return 0.0
    if detector.geometric:
        found *= one * other / (dx * dx + dy * dy + dz * dz) ** 2
    if len(detector.response.kinds):
        found *= _response(detector, i, -dx, -dy, -dz) * _response(detector, j, dx, dy, dz)
    if len(modules.module):
        k, h = modules.module[a], modules.module[b]
        at = (
            modules.within[a] * modules.strides[k, h, 0]
            + modules.within[b] * modules.strides[k, h, 1]
        )
        found *= modules.values[modules.offset[k, h] + at] if modules.offset[k, h] >= 0 else 0
    return found


@kernel
def find_efficiencies(
    out: np.ndarray, first: np.ndarray, second: np.ndarray, detector: Detector
) -> None:
    """Fill `out` with each pair's efficiency, which is 0 if the two are not in coincidence."""
    for n in range(len(out)):
        i, j = first[n], second[n]
        out[n] = _efficiency(detector, i, j) if _in_field(detector, i, j) else 0


@kernel
def list_pairs(
    out: PairList, detector: Detector, walk: Walk, a: int, b: int, stop: int
) -> tuple[int, int, int]:
    """List the pairs in coincidence from those of the columns a and b on, with a < b and a < stop.

    It ends when `out` is full, and returns the columns to go on from and how many pairs of columns
    it has listed. Each efficiency is multiplied by the stride, so that sums are right on average.
    """
    members, starts = walk.members, walk.starts
    count, groups = 0, 0
    out.starts[0] = 0
    while a < stop:
        while b < len(starts) - 1:
            some, others = starts[a + 1] - starts[a], starts[b + 1] - starts[b]
            # A low-discrepancy sequence (R2) sets the first pair taken, so the sample is even.
            turn = a * 0.7548776662466927 + b * 0.5698402909980532
            place = (turn - math.floor(turn)) * walk.stride
            i, j = members[starts[a]], members[starts[b]]
            if place < some * others and _in_field(detector, i, j):
                p, q = point(detector.centres, i), point(detector.centres, j)
                view = view_of(q[0] - p[0], q[1] - p[1], len(walk.wanted))[0]
                if walk.wanted[view] and count + some * others > len(out.first):
                    return a, b, groups
                for k in range(some if walk.wanted[view] else 0):
                    i = members[np.uintp(starts[a] + k)]
                    while place < others:
                        j, at = members[np.uintp(starts[b] + int(place))], np.uintp(count)
                        found = np.float32(_efficiency(detector, i, j) * walk.stride)
                        out.first[at], out.second[at], out.efficiencies[at] = i, j, found
                        count, place = count + int(found > 0), place + walk.stride
                    place -= others
                if count > out.starts[groups]:
                    out.views[groups], out.starts[groups + 1] = view, count
                    groups += 1
            b += 1
        a, b = a + 1, a + 2
    return a, b, groups
