"""The time-of-flight (TOF) projector onto a sparse list of bins, and a sampler of TOF events."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from sdprecon.compute.simd import LANES, NATIVE, aligned_zeros, round_up
from sdprecon.geometry.grid import Grid, check_scale
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import TimeOfFlight
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder import tof_kernels as kernels
from sdprecon.projection.cylinder.paths import (
    Columns,
    farthest_t_mm,
    trace_paths,
    tube_widths,
)
from sdprecon.projection.cylinder.sparse import LineWalk, WalkedRows, chosen_entries
from sdprecon.projection.cylinder.walker import PathWalker
from sdprecon.projection.tof_bins import TofBins
from sdprecon.projection.tof_response import SIGMAS, bin_centres_mm, bin_weight

# The longest node, measured along the row axis: in TOF sigmas, and in slices climbed.
_NODE_SIGMAS = 1 / 6
_NODE_SLICES = 0.32
_LENGTH_STEP = 0.01  # between the logarithms of the node lengths that oblique lines' tables have


def _sharpened(tof: TimeOfFlight, node_mm: float, rows_per_node: int) -> TimeOfFlight:
    """The TOF response, narrowed by the variance that sharing rows between nodes adds."""
    variance = node_mm**2 * (1 - rows_per_node**-2) / 6
    return replace(tof, fwhm_ps=tof.fwhm_ps * math.sqrt(max(1 - variance / tof.sigma_mm**2, 0.25)))


def _node_lengths(node_mm: np.ndarray, stretch: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each view has a table of the response, unless its lines' nodes differ on the TOF axis.

    Then the tables are for a series of lengths, and each line takes the nearest.
    """
    if (stretch == 1).all():
        return node_mm, np.arange(len(node_mm)) + 0.5, 0 * stretch
    by_view = np.log(node_mm / node_mm.min()) / _LENGTH_STEP + 0.5
    by_line = np.log(stretch) / _LENGTH_STEP
    steps = np.arange(int(by_view.max() + by_line.max()) + 1)
    lengths_mm = node_mm.min() * np.exp(_LENGTH_STEP * steps)
    return lengths_mm, by_view, by_line


class TofPaths:
    """The paths and tables that both projecting TOF bins and drawing TOF events need.

    `nodes` and `slices` are the size of the slab that holds the image along one path, which
    `tof_kernels` describes, and a vector of nodes touches `most_touched` slices at most. The layout
    must have TOF bins.
    """

    def __init__(self, layout: Layout, grid: Grid, threads: int, radius_mm: float) -> None:
        if (tof := layout.tof) is None:
            raise ValueError("the layout has no TOF bins")
        self.columns = columns = Columns(layout, grid, threads)
        self.paths = paths = trace_paths(layout, grid, columns, radius_mm)
        slopes = layout.slopes()
        rise = -slopes / columns.slice_mm
        steepest = max(np.abs(rise[layout.bins // 2]).max(), 1e-9)
        longest_mm = min(_NODE_SIGMAS * tof.sigma_mm, _NODE_SLICES / steepest)
        rows_per_node = max(1, int(longest_mm / max(grid.voxel_mm[:2])))
        node_mm = np.abs(paths.step_mm) * rows_per_node

        tof_stretch = layout.tof_stretch()
        lengths_mm, by_view, by_line = _node_lengths(node_mm, tof_stretch)
        reach = np.floor((SIGMAS * tof.sigma_mm + tof.bin_mm / 2) / lengths_mm).astype(np.int64)
        phases = np.arange(2**kernels.PHASE_BITS) / 2**kernels.PHASE_BITS
        nodes = np.arange(2 * (reach.max() + kernels.MARGIN + 1)) - kernels.MARGIN - phases[:, None]
        response = np.zeros((len(reach), *nodes.shape), np.float32)
        for table, r, mm in zip(response, reach, lengths_mm, strict=True):
            used = np.s_[:, kernels.MARGIN : kernels.MARGIN + 2 * r + 2]
            table[used] = bin_weight((nodes[used] - r) * mm, _sharpened(tof, mm, rows_per_node))

        flat = np.append(response, np.zeros(LANES, np.float32))  # room for a vector at its end
        plane_slice = columns.centre + np.rint(layout.axial_mm() / columns.slice_mm).astype(
            np.int64
        )
        t_mm = farthest_t_mm(paths) + (2 * NATIVE + 1) * node_mm.max()
        shift = np.abs(rise * t_mm[:, None]).max(axis=0)[layout.segment_of_plane()] + 5
        outside = np.maximum(shift - plane_slice, plane_slice + shift - columns.lanes)
        padding = round_up(max(math.ceil(outside.max()), 1))
        segments = layout.segment_of_plane().astype(np.uintp)
        widths = tube_widths(layout, grid)
        self.tables = kernels.Tables(
            rows_per_node, padding, plane_slice + padding, segments,
            widths, rise, np.hypot(1, slopes).astype(np.float32),
            bin_centres_mm(tof), reach, flat, nodes.shape[1],
            tof_stretch, lengths_mm, by_view, by_line,
        )  # fmt: skip
        self.nodes = round_up(max(paths.rows) / rows_per_node + 2)
        self.slices = columns.lanes + 2 * padding + 1  # odd, to use all the cache's sets
        self.most_touched = math.ceil(np.abs(rise).max() * node_mm.max() * NATIVE) + 5


class TofProjector(PathWalker):
    """A TOF projector that computes only the sparse TOF `bins`.

    Its values are a flat array with one number for each of those bins in the chosen views, view
    after view. Each is a line integral weighted by that bin's TOF response. `radius_mm` is as in
    `make_projector`.
    """

    def __init__(
        self,
        layout: Layout,
        grid: Grid,
        bins: TofBins,
        threads: int = 1,
        radius_mm: float = math.inf,
    ) -> None:
        check_scale(layout, grid)
        bins.check(layout)
        self._geometry = geometry = TofPaths(layout, grid, threads, radius_mm)
        super().__init__(layout, grid, geometry.columns, geometry.paths, threads)
        self.use(bins)

    def onto(self, bins: TofBins) -> TofProjector:
        """Return the projector onto other bins. It shares these tables and buffers."""
        if bins.starts is self.starts:
            return self
        bins.check(self.layout)
        other = copy.copy(self)
        other.use(bins)
        return other

    def use(self, bins: TofBins) -> None:
        """Replace the list of bins that later projections use.

        The list is not checked here, and a wrong index would reach outside an array. Call
        `bins.check(layout)` first if in doubt.
        """
        self._entries, self.starts = bins.entries, bins.starts

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return (int(np.diff(self.starts[:: self.layout.bins])[views].sum()),)

    def _new_walk(self) -> LineWalk:
        return LineWalk(self, self._columns, self._paths, self._geometry.tables)

    def few(self, entries: np.ndarray, threads: int) -> WalkedRows:
        return WalkedRows(self.walk, chosen_entries(self._entries, entries))

    def _arguments(self) -> tuple[Any, ...]:
        geometry, tables = self._geometry, self._geometry.tables
        vectors = geometry.nodes // NATIVE
        scratch = kernels.Scratch(
            aligned_zeros(geometry.nodes * geometry.paths.lanes).reshape(geometry.nodes, -1),
            aligned_zeros(geometry.slices * geometry.nodes).reshape(vectors, -1, NATIVE),
            aligned_zeros(geometry.nodes * geometry.most_touched),
            np.empty(vectors, np.int64),
            np.empty((len(tables.centres_mm), 3), np.int64),
            aligned_zeros(kernels.SUMS * NATIVE),
        )
        return self._entries, self._paths, tables, scratch

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        kernels.project_bins(values, self._source.flat, batch, *self._arguments())

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        kernels.backproject_bins(target, values, batch, *self._arguments())


class PositionSampler:
    """Draws where along its line each event happened, in proportion to an image of the activity.

    Several threads may share one instance.
    """

    def __init__(self, layout: Layout, grid: Grid, image: np.ndarray) -> None:
        self._geometry = TofPaths(layout, grid, 1, math.inf)
        self._source = self._geometry.columns.buffer()
        self._geometry.columns.put(self._source, image)

    def draw(self, view: int, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return a random position t in mm for each event of one view, line after line.

        `counts` has shape (bins, planes), and holds the whole number of events on each line. The
        positions are true ones, rounded to the nodes: no timing error is added.
        """
        geometry = self._geometry
        t_mm = np.empty(int(counts.sum()))
        by_node = np.zeros((geometry.nodes, geometry.slices), np.float32)
        kernels.draw_positions(
            t_mm, random.random(len(t_mm)), counts, self._source.flat, view, geometry.paths,
            geometry.tables, (by_node, np.zeros(geometry.nodes, np.float32)),
        )  # fmt: skip
        return t_mm
