"""Compiles the solver's kernels in a second process, while the first one reads the data.

Numba compiles one function at a time in each process. So on a first run, another process solves a
tiny problem whose kernels have the same types, and the first finds them in the cache. Nothing
depends on it: a kernel that it has not reached, or failed to make, is compiled as usual.
"""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.compute.jit import before_compiling
from sdprecon.config.events import each_source
from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.datasets.readers import open_events
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.sources import Source
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.model.objective import Objective, make_likelihood
from sdprecon.model.prior import PriorSettings, RelativeDifferencePrior
from sdprecon.projection.tof_bins import TofBins
from sdprecon.runs.problem.image_space import choose_image_space
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.osem import Osem

_ACROSS, _VIEWS = 6, 4
_SHORT_LIST_BYTES = 4e6  # so few events will be projected one by one
# The first process may have found this package by a path that a new one would not search.
_PROGRAM = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import main; main()"


@contextmanager
def rehearsing(request: Request, source: Source, threads: int) -> Iterator[None]:
    """Start the second process if a kernel has to be compiled in here, and end it on leaving."""

    def start() -> None:
        command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[3])]
        with suppress(Exception):  # pickling can raise anything, and the run does without
            job = pickle.dumps((request, source.description(0)))
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
            stack.callback(process.wait)
            stack.callback(process.kill)
            assert process.stdin is not None
            with process.stdin:
                process.stdin.write(job)

    with ExitStack() as stack:
        if threads > 1 and not source.simulated:
            stack.enter_context(before_compiling(start))
        yield


def main() -> None:
    """Rehearse the request and the scan's description that are pickled on standard input."""
    request: Request
    description: Config
    request, description = pickle.load(sys.stdin.buffer)
    scan = Scan(description, 1)
    layout = scan.geometry.layout
    grid = choose_image_space(request, layout, scan.placement(), scan.grid).grid
    lists = open_events("events", each_source(description.input.events))
    listed_bytes = sum(file.stat().st_size for each in lists for file in each.files())
    with_prior = request.config.algorithm.name != "osem"
    rehearse(layout, grid, 0 < listed_bytes < _SHORT_LIST_BYTES, with_prior)


def rehearse(layout: Layout, grid: Grid, sparse: bool, with_prior: bool) -> None:
    """Take a step of the solvers on a few views and columns of this layout and grid."""
    tof = None if layout.crystals else layout.tof  # a table has kernels of its own
    layout = replace(layout, views=_VIEWS, bins=3, tof=tof, crystals=None, depth=None)
    grid = Grid((_ACROSS, _ACROSS, grid.shape[2]), grid.voxel_mm, (0, 0, grid.centre_mm[2]))
    likelihood = make_likelihood(_flat_scan(layout, sparse), grid, np.ones(grid.shape, bool), 1.0)
    prior = RelativeDifferencePrior(grid, PriorSettings(), likelihood.support)
    objective, flat = Objective(likelihood, prior, 1.0), likelihood.support.astype(np.float32)
    osem = Osem(objective, 1)
    osem.iterate(osem.start(flat))
    if with_prior:
        auto = Auto(objective, 1)
        auto.iterate(auto.start(flat))
        heavy = likelihood.system.few_lines(np.arange(1), likelihood.uses_tof)
        heavy.back(heavy.forward(flat))


def _flat_scan(layout: Layout, sparse: bool) -> Measurement:
    """Counts in every bin, or only in the middle plane of the middle path."""
    ones = np.ones(layout.shape, np.float32)
    counts, tof = ones * (not sparse), None
    counts[0, layout.bins // 2, layout.planes // 2] = 1
    if layout.tof:
        repeats = 1 if sparse else 100
        planes = np.nonzero(counts)[2].repeat(repeats).astype(np.uint16)
        starts = np.append(0, np.cumsum(np.count_nonzero(counts, axis=2))) * repeats
        bins = TofBins(starts, planes, np.full_like(planes, layout.tof.bins // 2))
        tof = TofCounts(bins, *np.ones((2, len(planes)), np.float32))
    return Measurement(layout, counts, ones, ones, tof)
