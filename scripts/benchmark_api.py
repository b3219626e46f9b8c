"""Time `sdprecon.Projector` beside the internal calls that it wraps, on the full D710.

    python scripts/benchmark_api.py

Each line gives the public call's seconds, and their ratio to the internal call's. With TOF, the
internal call is the sparse projector with every bin of the views listed, in its own order.
"""

import numpy as np
from timing import median_seconds

import sdprecon
from sdprecon.datasets.description import load_request
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.projector import make_projector
from sdprecon.projection.tof_bins import TofBins
from sdprecon.system.resources import choose_threads


def every_bin_of(layout, views):
    sizes = np.zeros((layout.views, layout.bins), np.int64)
    sizes[views] = layout.planes * layout.tof.bins
    shape = len(views) * layout.bins, layout.planes, layout.tof.bins
    plane, tof_bin = np.indices(shape, np.uint16)[1:].reshape(2, -1)
    return TofBins(np.concatenate([[0], np.cumsum(sizes)]), plane, tof_bin)


def compare(label, name, views, rounds):
    request, threads = load_request(name), choose_threads(None)
    layout = request.config.scanner.layout()
    grid, sections = request.config.image.grid(layout), request.document.values
    public = sdprecon.Projector(sections["scanner"], sections["image"])
    if layout.tof:
        inner = TofProjector(layout, grid, every_bin_of(layout, views), threads)
    else:
        inner = make_projector(layout, grid, threads)
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    dense, own = public.forward(image, views), inner.forward(image, views)
    calls = {
        "forward": (lambda: public.forward(image, views), lambda: inner.forward(image, views)),
        "back": (lambda: public.back(dense, views), lambda: inner.back(own, views)),
    }
    for direction, rivals in calls.items():
        ours, theirs = median_seconds(rivals, rounds)
        print(f"{label}, {direction}: {ours:.3f} s, {ours / theirs:.2f} x", flush=True)


if __name__ == "__main__":
    compare("all views", "acr.yaml", np.arange(288), 3)
    compare("one of 24 subsets", "acr.yaml", np.arange(5, 288, 24), 15)
    compare("TOF, three views", "acr_tof.yaml", np.array([5, 101, 197]), 3)
