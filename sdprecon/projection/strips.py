"""The 2D projector, in which each bin is the mean line integral of all rays in its strip."""

import math
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.compute.simd import LANES, WIDE, aligned_zeros, kernel_ready, round_up
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection import strip_kernels as kernels
from sdprecon.projection.base import Projector
from sdprecon.projection.stored_rows import StoredRows, sparse_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NODES_PER_STRIP = 12  # of the fine profile; the error falls with its square
_VIEWS_PER_BATCH = 8


class StripProjector(Projector):
    """Projects a one-slice image, weighting each pixel by the mean path of a strip's rays in it.

    Paths are in mm. Within one view, every image row lands on the radial axis as a shifted copy of
    itself, which `strip_kernels` uses for speed. It runs on one thread, because projecting a subset
    takes less time than waking another.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        nx, ny, _ = grid.shape
        # Both directions work in one buffer, which then stays in the cache.
        side = round_up(max(nx, ny))
        stride = side + WIDE
        self._rows = kernels.Rows(aligned_zeros(WIDE + 2 * side * stride), side, stride)

        normal = np.stack([np.cos(layout.angles()), np.sin(layout.angles())], axis=1)
        step_x, step_y = (normal * grid.voxel_mm[:2]).T
        turned = np.abs(step_x) > np.abs(step_y)
        along, across = np.where(turned, step_x, step_y), np.where(turned, step_y, step_x)
        phases = math.ceil(_NODES_PER_STRIP * max(grid.voxel_mm[:2]) / layout.strip_mm().max())
        phases = min(max(phases, 4), 16)

        place = np.arange(side) * (across / along)[:, None]
        lowest = place.min(axis=1)
        node, fraction = np.divmod((place - lowest[:, None]) * phases, 1)
        shift, phase = np.divmod(node.astype(np.int32), phases)
        taps = round_up((layout.strip_mm().max() / np.abs(along).min() + 2) * phases + 2)
        lengths = np.maximum(shift.max(axis=1) + side + 1, taps // phases + 1)
        width = round_up(lengths.max() + WIDE, WIDE)
        fraction, target = fraction.astype(np.float32), phase * width + shift
        self._landings = kernels.Landings(turned.astype(np.int64), target, fraction)

        order = np.argsort(target, axis=1, kind="stable")
        row_at = WIDE + (turned[:, None] * side + np.arange(side)) * stride - shift
        shift, row_at, fraction = (
            np.take_along_axis(a, order, 1) for a in (shift, row_at, fraction)
        )
        phase_starts = (phase[:, :, None] < np.arange(phases + 1)).sum(axis=1)
        self._shears = kernels.Shears(shift, row_at, fraction, phase_starts)

        # A banded matrix takes each view's fine profile, which starts at origin_mm, to its bins.
        origin_mm, node_mm = normal @ grid.first_mm()[:2] + lowest * along, along / phases
        centre = (layout.radial_mm() - origin_mm[:, None]) / node_mm[:, None]
        last = (lengths * phases - taps)[:, None]
        first_node = np.clip(np.ceil(centre - taps / 2), 0, last).astype(np.int32)
        weights = aligned_zeros(layout.views * layout.bins * taps).reshape(*first_node.shape, taps)
        first_mm = (first_node - centre) * node_mm[:, None]
        sides_mm = np.abs(np.stack([along, across], 1))
        area_mm2 = float(grid.voxel_mm[0] * grid.voxel_mm[1])
        kernels.strip_weights(weights, first_mm, node_mm, sides_mm, layout.strip_mm(), area_mm2)
        sheared = aligned_zeros(_VIEWS_PER_BATCH * (phases + 1) * width).reshape(
            -1, phases + 1, width
        )
        fine = aligned_zeros(round_up(width * phases + 1))
        self._profiles = kernels.Profiles(lengths, first_node, weights, sheared, fine)
        self._batch = np.zeros(_VIEWS_PER_BATCH, np.uintp)
        self._block = aligned_zeros(LANES * LANES)

    def few(self, entries: np.ndarray, threads: int) -> StoredRows:
        return StoredRows(self.matrix, entries, self.grid.shape, threads)

    def matrix(self, entries: np.ndarray) -> csr_array:
        nx, ny, _ = self.grid.shape
        phases = self._profiles.sheared.shape[1] - 1
        taps = self._profiles.weights.shape[2]
        most = len(entries) * max(nx, ny) * (taps // phases + 2)
        tables = self._landings, self._profiles
        return sparse_rows(
            len(entries),
            nx * ny,
            most,
            lambda to: kernels.list_strips(to, entries, *tables, (nx, ny)),
        )

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        kernels.lay_out(self._rows, kernel_ready(image[..., 0]))
        out = np.empty(self.values_shape(views), np.float32)
        kernels.project_strips(out, self._rows, views, self._shears, self._profiles)
        return out

    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        rows, image = self._rows, np.empty(self.grid.shape, np.float32)
        kernels.backproject_strips(rows, values, views, self._landings, self._profiles, self._batch)
        kernels.fold(image[..., 0], rows, self._block)
        return image
