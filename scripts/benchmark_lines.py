"""Time the projector of a list, forward plus back, beside libparallelproj 2.

    python scripts/benchmark_lines.py --parallelproj LIB [--events N] [--threads N]

LIB is that project's shared library. Both sides get the same events in the same random order, the
same image and the same number of threads. The events are those of benchmark_projector.py, drawn
over all views of the D710. Our times include putting the values into that order and back; the
sorting of the lines is done once, and is given beside them.
"""

import argparse
import ctypes
import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from benchmark_projector import Peer, difference, draw_bins, end_points, phantom
from timing import median_seconds

import sdprecon
from sdprecon.compute.jit import working_clock
from sdprecon.datasets.description import load_request
from sdprecon.geometry.scanner import FWHM_PER_SIGMA, MM_PER_PS
from sdprecon.projection.timing import bin_centres_mm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--parallelproj", type=Path, metavar="LIB", required=True)
    parser.add_argument("--events", type=float, default=1e6)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    library = ctypes.CDLL(str(arguments.parallelproj.resolve()))

    config, random = load_request("acr_tof.yaml").config, np.random.default_rng(0)
    layout = config.scanner.layout()
    grid, tof = config.image.grid(layout), layout.tof
    image, views = phantom(grid, random), np.arange(layout.views)
    lines, tof_bin = draw_bins(layout, grid, image, views, random, arguments.events)
    order = random.permutation(len(tof_bin))
    lines, tof_bin = tuple(part[order] for part in lines), tof_bin[order]
    ends = [end_points(layout, lines, side) for side in (-1, 1)]
    section = {"shape": grid.shape, "voxel_mm": grid.voxel_mm}
    # Rounding the times to bins widens the response. The peer's bins count towards the second end.
    timing = {
        "tof_ps": -bin_centres_mm(tof)[tof_bin] / MM_PER_PS,
        "fwhm_ps": np.hypot(tof.fwhm_ps, tof.bin_ps * FWHM_PER_SIGMA / np.sqrt(12)),
    }
    for name, options, scale in (("non-TOF", {}, 1), ("TOF", timing, tof.bin_mm)):
        began = working_clock()
        ours = sdprecon.Projector.from_lines(*ends, section, threads=arguments.threads, **options)
        sorting = working_clock() - began
        peer = Peer(library, layout if options else replace(layout, tof=None), grid, lines, tof_bin)
        values = ours.forward(image) * np.float32(scale)
        weights = values + np.float32(0.1 * values.mean())  # the peer skips zeros
        spread, turn = (
            ours.back(weights) * scale,
            [lambda A=ours, y=weights: (A.forward(image), A.back(y))],
        )
        before, began = median_seconds(turn, 1)[0], time.perf_counter()
        theirs = peer.forward(image), peer.back(weights)
        peer_seconds = time.perf_counter() - began
        seconds = (before + median_seconds(turn, 1)[0]) / 2
        print(
            f"{name}: {len(values):,} events, {seconds:.2f} s against {peer_seconds:.1f} s: "
            f"{peer_seconds / seconds:.1f} x; sorting once {sorting:.2f} s; the projections differ "
            f"by {difference(values, theirs[0]):.2g}, and the back projections by "
            f"{difference(spread, theirs[1]):.2g}",
            flush=True,
        )


if __name__ == "__main__":
    main()
