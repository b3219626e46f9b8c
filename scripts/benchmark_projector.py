"""Time one subset of the full D710, forward plus back, beside libparallelproj 2.

    python scripts/benchmark_projector.py --parallelproj LIB [--json]

LIB is that project's shared library. Both sides get the same lines, image and number of threads.
The TOF events are a 24th of a scan of 4e7 counts, and go to its list-mode projector.
`difference` is the relative L2 difference of the forward projections.
"""

import argparse
import ctypes
import json
import os
import time
from dataclasses import replace
from typing import Any

import numpy as np
from timing import median_seconds

from sdprecon.datasets.description import load_request
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.base import Projector
from sdprecon.projection.cylinder.tof import DepthSampler, TofProjector
from sdprecon.projection.projector import make_projector
from sdprecon.projection.timing import SIGMAS
from sdprecon.projection.tof_bins import TofBins
from sdprecon.system.resources import choose_threads

SUBSETS, COUNTS, RANDOM_FRACTION = 24, 4e7, 0.25
Lines = tuple[np.ndarray, np.ndarray, np.ndarray]  # the view, bin and plane of each


class Peer:
    """Joseph's method along given lines; with `tof_bins`, one TOF bin of each."""

    def __init__(
        self,
        library: ctypes.CDLL,
        layout: Layout,
        grid: Grid,
        lines: Lines,
        tof_bins: np.ndarray | None,
    ) -> None:
        self._library, self._shape, self._count = library, grid.shape, len(lines[0])
        self._ends = [end_points(layout, lines, side) for side in (-1, 1)]
        self._grid = [np.array(v, np.float32) for v in (grid.first_mm(), grid.voxel_mm)]
        self._name, self._timing = "joseph3d", []
        if layout.tof and tof_bins is not None:
            self._name = "joseph3d_tof_lm"
            self._timing = [
                ctypes.c_float(layout.tof.bin_mm), np.float32([layout.tof.sigma_mm]),
                np.float32([0]), ctypes.c_float(SIGMAS), tof_bins.astype(np.int16),
                ctypes.c_short(layout.tof.bins), ctypes.c_ubyte(0), ctypes.c_ubyte(0),
            ]  # fmt: skip

    def _call(self, direction: str, image: np.ndarray, values: np.ndarray) -> None:
        given: list[Any] = [
            *self._ends, image, *self._grid, values, ctypes.c_size_t(self._count),
            np.int32(self._shape), *self._timing, 0, 64,
        ]  # fmt: skip
        getattr(self._library, f"{self._name}_{direction}")(
            *(a.ctypes.data_as(ctypes.c_void_p) if isinstance(a, np.ndarray) else a for a in given)
        )

    def forward(self, image: np.ndarray) -> np.ndarray:
        self._call("fwd", image, values := np.zeros(self._count, np.float32))
        return values

    def back(self, values: np.ndarray) -> np.ndarray:
        self._call("back", image := np.zeros(self._shape, np.float32), values)
        return image


def end_points(layout: Layout, lines: Lines, side: int) -> np.ndarray:
    view, bin_, plane = lines
    phi, s, t = layout.angles()[view], layout.radial_mm()[bin_], layout.half_chord_mm()[bin_] * side
    z = layout.axial_mm()[plane] - t * layout.slopes()[bin_, layout.segment_of_plane()[plane]]
    x, y = s * np.cos(phi) + t * np.sin(phi), s * np.sin(phi) - t * np.cos(phi)
    return np.stack([x, y, z], axis=1).astype(np.float32)


def phantom(grid: Grid, random: np.random.Generator) -> np.ndarray:
    """An elliptic body off the centre, with 300 single voxels that are 50 times as hot."""
    body = np.hypot((grid.axis_mm(0)[:, None] - 15) / 190, (grid.axis_mm(1) + 20) / 130) < 1
    image = np.repeat(body[..., None], grid.shape[2], axis=2).astype(np.float32)
    image.ravel()[random.choice(np.flatnonzero(image), 300)] = 50
    return image


def draw_bins(
    layout: Layout,
    grid: Grid,
    image: np.ndarray,
    views: np.ndarray,
    random: np.random.Generator,
    total: float = COUNTS / SUBSETS,
) -> tuple[Lines, np.ndarray]:
    """The sorted TOF bins that trues and randoms fall in."""
    tof = layout.tof
    assert tof
    mean = np.maximum(make_projector(layout, grid).forward(image, views), 0)
    counts = random.poisson(mean * (total * (1 - RANDOM_FRACTION) / mean.sum()))
    sampler, shape, found = DepthSampler(layout, grid, image), (*layout.shape, tof.bins), []
    size = mean[0].size * tof.bins
    for view, trues in zip(views, counts, strict=True):
        depth = random.normal(sampler.draw(view, trues, random), tof.sigma_mm)
        bins = np.clip(depth / tof.bin_mm + tof.bins / 2, 0, tof.bins - 1).astype(int)
        events = np.repeat(np.arange(trues.size), trues.ravel()) * tof.bins + bins
        randoms = random.integers(size, size=int(total * RANDOM_FRACTION / len(views)))
        found.append(view * size + np.union1d(events, randoms))
    view, bin_, plane, tof_bin = np.unravel_index(np.concatenate(found), shape)
    return (view, bin_, plane), tof_bin


def compare(
    ours: Projector, alone: Projector, peer: Peer, image: np.ndarray, views: np.ndarray
) -> dict[str, float]:
    values = ours.forward(image, views)
    # The peer skips lines whose value is zero; in a reconstruction with a background none is.
    weights = np.maximum(values, 0) + np.float32(0.1 * values.mean())
    spread, began = ours.back(weights, views), time.perf_counter()
    theirs = peer.forward(image), peer.back(weights.ravel())
    peer_seconds = time.perf_counter() - began
    turns = [lambda p=p: (p.forward(image, views), p.back(weights, views)) for p in (ours, alone)]
    seconds, one_thread_seconds = median_seconds(turns, 9)
    return {
        "speedup": peer_seconds / seconds,
        "difference": difference(values.ravel(), theirs[0]),
        "back_difference": difference(spread, theirs[1]),
        "thread_speedup": one_thread_seconds / seconds,
        "lines": values.size,
        "seconds": seconds,
        "peer_seconds": peer_seconds,
    }


def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.sqrt(np.square(ours - theirs, dtype=float).sum() / np.square(theirs).sum()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--parallelproj", metavar="LIB", required=True)
    parser.add_argument("--threads", type=int, default=choose_threads(None))
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(threads := arguments.threads)
    try:
        library = ctypes.CDLL(os.path.abspath(arguments.parallelproj))  # noqa: PTH100
    except OSError as error:
        parser.error(str(error))

    config, random = load_request("acr_tof.yaml").config, np.random.default_rng(0)
    layout = config.scanner.layout()
    grid, views = config.image.grid(layout), np.arange(5, layout.views, SUBSETS)
    image, plain = phantom(grid, random), replace(layout, tof=None)

    view, bin_, plane = np.indices((len(views), *layout.shape[1:])).reshape(3, -1)
    peer = Peer(library, plain, grid, (views[view], bin_, plane), None)
    projectors = [make_projector(plain, grid, n) for n in (threads, 1)]
    results = {"non_tof": compare(*projectors, peer, image, views)}

    lines, tof_bin = draw_bins(layout, grid, image, views, random)
    paths = np.arange(layout.views * layout.bins + 1)
    starts = np.searchsorted(lines[0] * layout.bins + lines[1], paths)
    bins = TofBins(starts, lines[2].astype(np.uint16), tof_bin.astype(np.uint16))
    projectors = [TofProjector(layout, grid, bins, n) for n in (threads, 1)]
    results["tof"] = compare(*projectors, Peer(library, layout, grid, lines, tof_bin), image, views)

    if arguments.json:
        print(json.dumps(results, indent=2))
        return
    for name, r in results.items():
        print(
            f"{name}: {r['lines']:,} lines, {r['seconds']:.3f} s against "
            f"{r['peer_seconds']:.2f} s: {r['speedup']:.0f} x at a difference of "
            f"{r['difference']:.2g}; {threads} threads are {r['thread_speedup']:.2f} x one"
        )


if __name__ == "__main__":
    main()
