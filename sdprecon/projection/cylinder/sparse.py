"""The projector of a cylinder's sparse data, whose cost follows the number of bins with counts.

The other projectors read the whole image along every path, and then get its lines almost for free.
This one walks each line alone. Both give the same weights, so the choice changes only the rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdprecon.compute.padded import Padded, PaddedSums
from sdprecon.compute.simd import LANES, aligned_zeros, kernel_ready, round_up
from sdprecon.compute.threads import run_pieces
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.batches import Batch, even_cuts
from sdprecon.projection.cylinder import sparse_kernels as kernels
from sdprecon.projection.cylinder.paths import Columns, Paths, farthest_t_mm, tube_widths
from sdprecon.projection.cylinder.tof_kernels import Entries, Tables


class Costs(NamedTuple):
    """Measured times of a forward and a back projection, in about 5 ns on one core."""

    slice_in_row: float
    """Of a path in the dense projector."""
    segment: float
    """Of each segment of that path in which there are entries."""
    entry: float
    """Of each entry there."""
    row: float
    """Of a single line. Setting out on one costs `_LINE` rows more."""


_LINE = 10
_PLAIN, _TOF, _TOF_BETWEEN_NODES = (
    Costs(0.13, 8, 0, 1),
    Costs(0.08, 20, 8, 1.1),
    Costs(0.08, 20, 6, 1.5),
)


class LineWalk:
    """The tables and buffers with which single lines get the weights of a `dense` projector.

    `columns` and `paths` are that projector's. `response` is its tables of TOF, or without TOF its
    coverage.
    """

    def __init__(
        self, dense: BatchedProjector, columns: Columns, paths: Paths, response: Tables | np.ndarray
    ) -> None:
        self.layout, self.grid, self.threads = dense.layout, dense.grid, dense.threads
        self.response, rows = response, (paths.stop_row - paths.first_row).ravel()
        most_rows, node_mm, costs = int(rows.max()), 0.0, _PLAIN
        if isinstance(response, Tables):
            if response.rows_per_node > 1:
                node_mm = response.rows_per_node * float(np.abs(paths.step_mm).max())
            most_rows = (2 * int(np.median(response.reach)) + 2) * response.rows_per_node
            costs = _TOF_BETWEEN_NODES if node_mm else _TOF
        self.heights = _heights(self.layout, self.grid, columns, paths, node_mm)
        self.rows = np.minimum(rows, most_rows)  # of one line on each path

        self._costs, self._path_costs = costs, rows * paths.rays * paths.lanes * costs.slice_in_row
        row_cost = costs.row * paths.rays * max(len(self.heights.lanes) / 8, 1)
        self._line_costs = (_LINE + self.rows) * row_cost - costs.entry

        nx, ny, nz = self.grid.shape
        # An odd number of columns spreads the rows over the cache's sets.
        strides = ((ny + 3) | 1) * round_up(nz), round_up(nz)
        self.paths = paths._replace(strides=strides, lanes=strides[1], width=())
        size = (nx + 4) * strides[0]
        self.source = Padded((nx, ny, nz), (sum(strides), *strides), size, self.threads)
        self.targets = PaddedSums(self.source)

    def is_quicker(self, sizes: np.ndarray) -> bool:
        """Whether to walk the lines of paths that have so many entries each."""
        segments = np.minimum(sizes, len(self.layout.segments)).sum() * self._costs.segment
        return bool(
            (sizes * self._line_costs).sum() <= self._path_costs[sizes > 0].sum() + segments
        )

    @property
    def most_entries(self) -> float:
        """The length up to which a list that fills the image's paths is walked more quickly."""
        segments = np.count_nonzero(self.rows) * len(self.layout.segments) * self._costs.segment
        # Counts are likelier on the long paths, which pass through the middle.
        usual = np.average(self._line_costs, weights=self.rows + 1e-9)
        return float((self._path_costs.sum() + segments) / usual)

    def run(
        self, values: np.ndarray, batch: Batch, entries: Entries, target: np.ndarray | None
    ) -> None:
        """Project the source onto a batch of the entries, or back-project them to a `target`."""
        scratch = kernels.Scratch(
            np.empty(LANES, np.int32),
            np.empty(LANES, np.int32),
            aligned_zeros((1 + len(self.heights.term_count)) * LANES),
            np.ones(max(self.paths.rows) + LANES, np.float32),
        )
        pair: tuple[Callable[..., None], ...] = (
            kernels.project_few_lines,
            kernels.backproject_few_lines,
        )
        if isinstance(self.response, Tables):
            pair = kernels.project_few_bins, kernels.backproject_few_bins
        kernel, image = (pair[0], self.source.flat) if target is None else (pair[1], target)
        kernel(values, image, batch, entries, self.paths, self.heights, scratch, self.response)


def _heights(
    layout: Layout, grid: Grid, columns: Columns, paths: Paths, node_mm: float
) -> kernels.Heights:
    """The tables for rows between nodes `node_mm` apart. With 0, the rows are the nodes."""
    rise, nz = -layout.slopes() / columns.slice_mm, grid.shape[2]
    count = 2 + math.ceil(np.abs(rise).max() * node_mm + 1e-9 * node_mm)
    reach_mm = farthest_t_mm(paths)[:, None] + 2 * node_mm
    margin = math.ceil(np.abs(rise * reach_mm).max()) + count + 1
    middles = columns.centre + layout.axial_mm() / columns.slice_mm
    heights = np.arange(math.floor(middles.min()) - margin, middles.max() + margin + 2)
    widths, table_of_segment = np.unique(tube_widths(layout, grid), return_inverse=True)
    # Each height's weights, and those of the next few, in the slices that any of them touches.
    distances = np.abs((heights[:, None] + np.arange(count))[..., None] - np.arange(columns.slices))
    near = np.vstack([columns.on_slices(np.maximum(w - distances, 0) / w**2) for w in widths])
    used = (near > 0).any(axis=1)
    lowest = used.argmax(axis=1)
    touched = ((nz - used[:, ::-1].argmax(axis=1) - lowest) * used.any(axis=1)).max()
    lanes = next((lanes for lanes in (4, 8) if lanes >= touched), round_up(touched))
    near = np.pad(near, [(0, 0), (0, 0), (0, lanes)])
    near = np.take_along_axis(near, lowest[:, None, None] + np.arange(lanes), axis=2)
    terms = aligned_zeros(near.size).reshape(near.shape)
    terms[:, 0], terms[:, 1], terms[:, 2:] = (
        near[:, 0],
        near[:, 1] - near[:, 0],
        np.diff(near, 2, 1),
    )
    segment = layout.segment_of_plane()
    return kernels.Heights(
        middles - heights[0] + table_of_segment[segment] * len(heights),
        segment.astype(np.uintp), rise, np.hypot(1, layout.slopes()),
        terms, lowest, (0,) * count, (0,) * lanes,
    )  # fmt: skip


def chosen_entries(entries: Entries, chosen: np.ndarray) -> Entries:
    """Return the list of some of the entries, whose indices must rise."""
    starts, planes, tof_bins = entries
    return (
        np.searchsorted(chosen, starts),
        planes[chosen],
        tof_bins[chosen] if len(tof_bins) else tof_bins,
    )


def entries_of_lines(lines: np.ndarray, layout: Layout) -> Entries:
    """Return some sorted indices of the flattened sinogram as a list of bins without TOF."""
    firsts = np.arange(layout.views * layout.bins + 1, dtype=lines.dtype) * layout.planes
    planes = (lines % layout.planes).astype(np.uint16)
    return np.searchsorted(lines, firsts), planes, np.zeros(0, np.uint16)


class SparseProjector(BatchedProjector):
    """Projects onto the `entries`, which are laid out as the fields of `TofBins`, one by one.

    Its values are flat, as those of `TofProjector`. The entries are not checked.
    """

    def __init__(self, walk: LineWalk, entries: Entries) -> None:
        super().__init__(walk.layout, walk.grid, walk.threads)
        self._walk, self._entries, self.starts = walk, entries, entries[0]

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return (int(np.diff(self.starts[:: self.layout.bins])[views].sum()),)

    def few(self, entries: np.ndarray, threads: int) -> WalkedRows:
        return WalkedRows(self._walk, chosen_entries(self._entries, entries))

    def _put(self, image: np.ndarray) -> None:
        self._walk.source.put(image)

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        self._walk.run(values, batch, self._entries, None)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self._walk.targets.gather(work)

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        self._walk.run(values, batch, self._entries, target)

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        return self._walk.rows[paths] * self._sizes(paths)


class WalkedRows:
    """Projects onto all of a short list of `entries`, which stay in their order."""

    def __init__(self, walk: LineWalk, entries: Entries) -> None:
        self._walk, self._entries, sizes = walk, entries, np.diff(entries[0])
        paths = np.flatnonzero(sizes)
        cuts = even_cuts(walk.rows[paths] * sizes[paths], sizes[paths], walk.threads)
        self._batches = [Batch(part, entries[0][part]) for part in np.split(paths, cuts)]

    def forward(self, image: np.ndarray) -> np.ndarray:
        walk, batches = self._walk, self._batches
        values = np.empty(len(self._entries[1]), np.float32)
        walk.source.put(image)
        run_pieces(
            walk.threads, len(batches), lambda n: walk.run(values, batches[n], self._entries, None)
        )
        return values

    def back(self, values: np.ndarray) -> np.ndarray:
        def work(target: np.ndarray, part: int) -> None:
            for batch in self._batches[part :: self._walk.threads]:
                self._walk.run(kernel_ready(values), batch, self._entries, target)

        return self._walk.targets.gather(work)
