"""Kernels of the 2D projector, which add the image's rows onto a fine profile and then bin it.

Within one view every row lands on the radial axis as a shifted copy of itself, so adding them up is
a shear. The profile samples that axis at `phases` nodes for each pixel of a row.

`shift`, `phase` and `fraction` say where a row's first pixel lands on the profile: at fine node
shift x phases + phase, with `fraction` of its weight on the next node. Each phase is kept as a
contiguous row of `sheared`, so that all inner loops are vector loads.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import (
    LANES,
    WIDE,
    add_to,
    fill,
    fill_fourfold,
    fill_wide,
    load,
    load_first,
    load_like,
    load_wide,
    store,
    store_first,
    total,
    transpose_block,
)


class Rows(NamedTuple):
    """A flat buffer that holds the image and then its transpose, each padded to a square.

    Each square has `side` rows, which start `stride` elements apart. A view uses the square whose
    rows lie more nearly along its radial axis.
    """

    flat: np.ndarray
    side: int
    stride: int


class Shears(NamedTuple):
    """Where each image row lands on each view's profile, for the forward projection.

    The first three arrays have shape (views, rows), and are sorted by phase and then by shift.
    `source` is the row's start in `Rows.flat` minus its shift, and `phase_starts` says where the
    rows of each phase begin.
    """

    shift: np.ndarray
    source: np.ndarray
    fraction: np.ndarray
    phase_starts: np.ndarray  # (views, phases + 1)


class Landings(NamedTuple):
    """Where each image row lands on each view's profile, for the back projection.

    `target` and `fraction` have shape (views, rows), in the rows' own order. `target` is the flat
    index, in one view's `sheared` buffer, of the row's first pixel.
    """

    turned: np.ndarray  # (views,) 1 where the transposed square is used
    target: np.ndarray
    fraction: np.ndarray


class Profiles(NamedTuple):
    """The tables that sum each view's fine profile into bins, and the buffers that hold it.

    Bin b of view v is the sum over k of `weights[v, b, k] * fine[first_node[v, b] + k]`.
    """

    lengths: np.ndarray  # (views,) nodes in one phase
    first_node: np.ndarray  # (views, bins)
    weights: np.ndarray  # (views, bins, taps)
    sheared: np.ndarray  # (views in a batch, phases + 1, nodes)
    fine: np.ndarray


@helper
def _area_below(s: float, long: float, short: float) -> float:
    """The share of a pixel below s. It projects to a trapezoid: two boxes, convolved."""
    outside = (long + short) / 2 - abs(s)
    if outside <= 0:
        tail = 0.0
    elif outside < short:
        tail = outside * outside / (2 * long * short)
    else:
        tail = (outside - short / 2) / long
    return tail if s < 0 else 1 - tail


@kernel
def strip_weights(
    weights: np.ndarray,
    first_mm: np.ndarray,
    node_mm: np.ndarray,
    sides_mm: np.ndarray,
    strip_mm: np.ndarray,
    area_mm2: float,
) -> None:
    """Fill `weights`, of shape (views, bins, taps), with the weights of fine nodes in each bin.

    A weight is the mean length in mm of the strip's rays inside a pixel that is centred on the
    node, which is their area of overlap over the strip's width. Tap k lies
    `first_mm[v, b] + k * node_mm[v]` from the strip's middle. `sides_mm[v]` holds the pixel's two
    sides as projected on the radial axis, the longer first, and `area_mm2` is its area.
    """
    views, bins, taps = weights.shape
    for v in range(views):
        long, short = sides_mm[v, 0], sides_mm[v, 1]
        for b in range(bins):
            half, scale = strip_mm[b] / 2, area_mm2 / strip_mm[b]
            for k in range(taps):
                s = first_mm[v, b] + k * node_mm[v]
                inside = _area_below(s + half, long, short) - _area_below(s - half, long, short)
                weights[v, b, k] = inside * scale


@kernel
def lay_out(squares: Rows, image: np.ndarray) -> None:
    """Fill the squares with the (x, y) image and its transpose, and put zeros between rows."""
    rows, side, stride = squares
    nx, ny = image.shape
    for i in range(side):
        for j in range(0, side, LANES):
            store(rows, WIDE + i * stride + j, load_first(image, i * ny + j, (ny - j) * (i < nx)))
        store(rows, WIDE + i * stride + side, fill_wide(0))
        store(rows, WIDE + (side + i) * stride + side, fill_wide(0))
    for i in range(0, side, LANES):
        for j in range(0, side, LANES):
            to, at = WIDE + (side + j) * stride + i, WIDE + i * stride + j
            transpose_block(rows, to, stride, rows, at, stride)


@kernel
def fold(image: np.ndarray, squares: Rows, block: np.ndarray) -> None:
    """Overwrite the (x, y) `image` with the first square plus the transpose of the second.

    This is the adjoint of `lay_out`. `block` is scratch space for 16 x 16 values.
    """
    rows, side, stride = squares
    nx, ny = image.shape
    for i in range(0, nx, LANES):
        for j in range(0, ny, LANES):
            transpose_block(block, 0, LANES, rows, WIDE + (side + j) * stride + i, stride)
            for n in range(min(LANES, nx - i)):
                summed = load(rows, WIDE + (i + n) * stride + j) + load(block, n * LANES)
                store_first(image, (i + n) * ny + j, ny - j, summed)


@helper
def _shear(sheared: np.ndarray, length: int, squares: Rows, shears: Shears, v: int) -> None:
    """Rows come sorted by phase and shift, so those that reach one piece are consecutive."""
    rows, side, _ = squares
    width, phase_starts = sheared.shape[1], shears.phase_starts[v]
    shift, source, fraction = shears.shift[v], shears.source[v], shears.fraction[v]
    for at in range(0, length, WIDE):
        store(sheared, at, fill_wide(0))
    for phase in range(len(phase_starts) - 1):
        first = last = phase_starts[phase]
        for at in range(0, length, WIDE):
            while last < phase_starts[phase + 1] and shift[last] < at + WIDE:
                last += 1
            while first < last and shift[first] + side <= at:
                first += 1
            whole, upper = fill_wide(0), fill_wide(0)
            for n in range(np.uintp(first), np.uintp(last)):
                piece = load_wide(rows, source[n] + at)
                whole += piece
                upper += piece * fraction[n]
            add_to(sheared, phase * width + at, whole - upper)
            store(sheared, (phase + 1) * width + at, upper)


@kernel
def project_strips(
    out: np.ndarray, squares: Rows, views: np.ndarray, shears: Shears, profiles: Profiles
) -> None:
    """Fill `out`, of shape (len(views), bins, 1), with the strip integrals of the image."""
    lengths, first_node, weights, _, fine = profiles
    sheared = profiles.sheared[0]
    phases = np.uintp(sheared.shape[0] - 1)
    _, bins, taps = weights.shape
    for n, v in enumerate(views):
        _shear(sheared, lengths[v], squares, shears, v)
        for i in range(np.uintp(lengths[v] - 1)):
            sheared[0, i + np.uintp(1)] += sheared[phases, i]
        for phase in range(phases):
            for i in range(np.uintp(lengths[v])):
                fine[i * phases + phase] = sheared[phase, i]
        for b in range(bins):
            summed = fill(0)
            for k in range(0, taps, LANES):
                summed += load(weights, (v * bins + b) * taps + k) * load(
                    fine, first_node[v, b] + k
                )
            out[n, b, 0] = total(summed)


@helper
def _spread(
    fine: np.ndarray, values: np.ndarray, first_node: np.ndarray, weights: np.ndarray
) -> None:
    bins, taps = weights.shape
    for at in range(0, len(fine), LANES):
        store(fine, at, fill(0))
    # Neighbouring bins overlap; visiting them far apart keeps stores from stalling loads.
    for offset in range(8):
        for b in range(offset, bins, 8):
            for k in range(0, taps, LANES):
                add_to(fine, first_node[b] + k, load(weights, b * taps + k) * values[b, 0])


@kernel
def backproject_strips(
    squares: Rows, values: np.ndarray, views: np.ndarray, landings: Landings, profiles: Profiles,
    batch: np.ndarray,
) -> None:  # fmt: skip
    """Overwrite the squares with the back projection of `values`, of shape (len(views), bins, 1).

    This is the transpose of `project_strips`; `fold` then gives the image. For speed, up to
    `len(batch)` views that use the same square are added to each row while it is in registers.
    `batch` is scratch space for their numbers.
    """
    rows, side, stride = squares
    turned, target, fraction = landings
    lengths, first_node, weights, sheared, fine = profiles
    _, phase_rows, width = sheared.shape
    phases = np.uintp(phase_rows - 1)
    for half in range(2):
        held, written = 0, False
        for n, v in enumerate(views):
            if turned[v] == half:
                _spread(fine, values[n], first_node[v], weights[v])
                for phase in range(np.uintp(phase_rows)):
                    for i in range(np.uintp(lengths[v])):
                        sheared[held, phase, i] = fine[i * phases + phase]
                batch[held] = v
                held += 1
            if held == len(batch) or (n == len(views) - 1 and (held or not written)):
                zeros = fill_fourfold(0)
                for r in range(np.uintp(side)):
                    for at in range(0, side, 4 * LANES):
                        row = WIDE + (half * side + np.intp(r)) * stride + at
                        summed, h = load_like(zeros, rows, row) if written else zeros, np.uintp(0)
                        while h < held:
                            lower = np.intp(h) * phase_rows * width + target[batch[h], r] + at
                            share = fraction[batch[h], r]
                            summed += load_like(zeros, sheared, lower) * (np.float32(1) - share)
                            summed += load_like(zeros, sheared, lower + width) * share
                            h += np.uintp(1)
                        store(rows, row, summed)
                held, written = 0, True


@kernel
def list_strips(
    lists: tuple[np.ndarray, np.ndarray, np.ndarray], entries: np.ndarray, landings: Landings,
    profiles: Profiles, shape: tuple[int, int],
) -> None:  # fmt: skip
    """List the pixels and weights of one bin after another, and where those of each bin end."""
    ends, pixels, out = lists
    _, bins, taps = profiles.weights.shape
    _, phase_rows, width = profiles.sheared.shape
    phases, count = phase_rows - 1, 0
    for n in range(len(entries)):
        v, b = divmod(entries[n], bins)
        turned, weights = landings.turned[v], profiles.weights[v, b]
        for row in range(shape[turned]):
            phase, shift = divmod(landings.target[v, row], width)
            first = shift * phases + phase - profiles.first_node[v, b]
            share = landings.fraction[v, row]
            for i in range(max(-((first + 1) // phases), 0), shape[1 - turned]):
                k = first + i * phases
                if k >= taps:
                    break
                pixels[count] = i * shape[1] + row if turned else row * shape[1] + i
                out[count] = (1 - share) * weights[k] if k >= 0 else 0
                out[count] += share * weights[k + 1] if k + 1 < taps else 0
                count += out[count] > 0
        ends[n] = count
