"""The projector of a cylinder's sparse data, whose cost follows the number of bins with counts.

The other projectors read the whole image along every path, and then get its lines almost for free.
This one walks each line alone. Both give the same weights, so the choice changes only the rounding.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.compute.padded import Padded, PaddedSums
from sdprecon.compute.simd import LANES, round_up
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.batches import Batch
from sdprecon.projection.cylinder import sparse_kernels as kernels
from sdprecon.projection.cylinder.lines import LineProjector
from sdprecon.projection.cylinder.paths import farthest_t_mm, tube_widths
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.cylinder.tof_kernels import Entries

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Measured costs, in units of a single line's step through one row of voxels.
_SLICE_IN_ROW, _TOF_SLICE_IN_ROW = 0.14, 0.18  # of a path in the dense projectors
_SEGMENT, _TOF_BIN = 8, 14  # what they then take to read the path's lines
_LINE, _TOF_ROW = 10, 1.5  # setting out on a single line, and its step with TOF
_VECTORS = 4, 8, LANES


class LineWalk:
    """The tables with which single lines get the weights of a `dense` projector.

    `most_entries` is the length of a list up to which walking its lines is the quicker way.
    """

    def __init__(self, dense: LineProjector | TofProjector) -> None:
        self.dense, paths, layout = dense, dense.paths, dense.layout
        nx, ny, nz = dense.grid.shape
        # An odd number of columns spreads the rows over the cache's sets.
        strides = ((ny + 3) | 1) * round_up(nz), round_up(nz)
        self.paths = paths._replace(strides=strides, lanes=strides[1], width=())
        self.storage = (nx, ny, nz), (sum(strides), *strides), (nx + 4) * strides[0]
        rows = (paths.stop_row - paths.first_row).ravel()
        self.most_rows, node_mm = int(rows.max()), 0.0
        in_row, per_row, per_entry = _SLICE_IN_ROW, 1.0, 0
        if isinstance(dense, TofProjector):
            tables = dense.tables
            node_mm = tables.rows_per_node * float(np.abs(paths.step_mm).max())
            self.most_rows = (2 * int(np.median(tables.reach)) + 2) * tables.rows_per_node
            in_row, per_row, per_entry = _TOF_SLICE_IN_ROW, _TOF_ROW, _TOF_BIN
        self.heights = _heights(dense, node_mm)
        whole = rows.sum() * paths.rays * paths.lanes * in_row
        whole += np.count_nonzero(rows) * len(layout.segments) * _SEGMENT
        # Counts are likelier on the long paths, which pass through the middle.
        usual_rows = min(float(np.square(rows).sum() / max(rows.sum(), 1)), self.most_rows)
        alone = _LINE + usual_rows * paths.rays * per_row
        self.most_entries = whole / max(alone - per_entry, 1) if self.heights.lanes else -1


def _heights(dense: LineProjector | TofProjector, node_mm: float) -> kernels.Heights:
    """The tables for lines whose weights are worked out `node_mm` apart, or with 0 in every row.

    They have no lanes if a line touches more slices than a vector holds.
    """
    layout, columns, nz = dense.layout, dense.columns, dense.grid.shape[2]
    rise = -layout.slopes() / columns.slice_mm
    reach_mm = farthest_t_mm(dense.paths)[:, None] + 2 * node_mm
    margin = math.ceil(np.abs(rise * reach_mm).max()) + 3
    middles = columns.centre + layout.axial_mm() / columns.slice_mm
    heights = np.arange(math.floor(middles.min()) - margin, middles.max() + margin + 2)
    distances = np.abs(heights[:, None] - np.arange(columns.slices))
    widths, table_of_segment = np.unique(tube_widths(layout, dense.grid), return_inverse=True)
    weights = np.zeros((len(widths), len(heights), nz + LANES), np.float32)
    for table, width in zip(weights, widths, strict=True):
        table[:, :nz] = columns.on_slices(np.maximum(width - distances, 0) / width**2)

    used, slices = weights > 0, np.arange(nz + LANES)
    lowest = np.minimum.accumulate(np.where(used, slices, nz).min(axis=2)[:, ::-1], axis=1)[:, ::-1]
    stop = np.maximum.accumulate(np.where(used, slices + 1, 0).max(axis=2), axis=1)
    climbs = isinstance(dense, TofProjector) and dense.tables.rows_per_node > 1
    ahead = 1 + climbs * math.ceil(np.abs(rise).max() * node_mm)
    touched = (stop[:, ahead:] - lowest[:, :-ahead]).max()
    segment = layout.segment_of_plane()
    return kernels.Heights(
        middles - heights[0] + table_of_segment[segment] * len(heights),
        segment.astype(np.uintp),
        rise,
        np.hypot(1, layout.slopes()),
        weights.reshape(-1, nz + LANES),
        lowest.ravel(),
        (0,) * next((lanes for lanes in _VECTORS if lanes >= touched), 0),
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
        dense = walk.dense
        super().__init__(dense.layout, dense.grid, dense.threads)
        self._walk, self._entries, self.starts = walk, entries, entries[0]
        self._source = Padded(*walk.storage, dense.threads)
        self._targets = PaddedSums(self._source)
        tables = entries, walk.paths, walk.heights
        self._kernels: tuple[Callable[..., None], Callable[..., None]]
        self._tables: tuple[object, ...]
        if isinstance(dense, TofProjector):
            self._kernels = kernels.project_few_bins, kernels.backproject_few_bins
            self._tables = *tables, dense.tables
        else:
            self._kernels = kernels.project_few_lines, kernels.backproject_few_lines
            self._tables = *tables, dense.coverage

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return (int(np.diff(self.starts[:: self.layout.bins])[views].sum()),)

    def matrix(self, entries: np.ndarray) -> csr_array:
        _, planes, tof_bins = self._entries
        paths = np.searchsorted(self.starts, entries, "right") - 1
        chosen = planes[entries], tof_bins[entries] if len(tof_bins) else tof_bins
        return self._walk.dense.matrix_of(paths, *chosen)

    def _put(self, image: np.ndarray) -> None:
        self._source.put(image)

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        self._kernels[0](values, self._source.flat, batch, *self._tables)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self._targets.gather(work)

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        self._kernels[1](values, target, batch, *self._tables)

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        walk = self._walk
        rows = walk.paths.stop_row.ravel()[paths] - walk.paths.first_row.ravel()[paths]
        return np.minimum(rows, walk.most_rows) * self._sizes(paths)
