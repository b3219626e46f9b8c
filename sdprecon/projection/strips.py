"""The 2D projector: each bin is the mean path length, in mm, of all rays in its strip."""

import math

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection import strip_kernels as kernels
from sdprecon.projection.base import Projector
from sdprecon.projection.simd import LANES, WIDE, aligned_zeros, kernel_ready, round_up

_NODES_PER_STRIP = 12  # of the fine profile; the error falls with its square
_VIEWS_PER_BATCH = 8


class StripProjector(Projector):
    """Within one view, every image row lands on the radial axis as a shifted copy of itself.

    It uses one thread: a subset takes less time than waking another.
    """

    def __init__(self, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        nx, ny, _ = grid.shape
        # Both directions work in one buffer, which then stays in the cache.
        self._side = side = round_up(max(nx, ny))
        self._stride = stride = side + WIDE
        self._rows = aligned_zeros(WIDE + 2 * side * stride)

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
        self._lengths = np.maximum(shift.max(axis=1) + side + 1, taps // phases + 1)
        width = round_up(self._lengths.max() + WIDE, WIDE)
        self._turned = turned.astype(np.int64)
        self._fraction = fraction.astype(np.float32)
        self._profile_at = phase * width + shift

        order = np.argsort(self._profile_at, axis=1, kind="stable")
        row_at = WIDE + (turned[:, None] * side + np.arange(side)) * stride - shift
        self._sorted = [np.take_along_axis(a, order, 1) for a in (shift, row_at, self._fraction)]
        self._phase_starts = (phase[:, :, None] < np.arange(phases + 1)).sum(axis=1)

        origin_mm = normal @ grid.first_mm()[:2] + lowest * along
        self._bin_profile(origin_mm, along, across, phases, taps)
        self._sheared = aligned_zeros(_VIEWS_PER_BATCH * (phases + 1) * width)
        self._sheared = self._sheared.reshape(_VIEWS_PER_BATCH, phases + 1, width)
        self._fine = aligned_zeros(round_up(width * phases + 1))
        self._batch = np.zeros(_VIEWS_PER_BATCH, np.uintp)
        self._block = aligned_zeros(LANES * LANES)

    def _bin_profile(
        self, origin_mm: np.ndarray, along: np.ndarray, across: np.ndarray, phases: int, taps: int
    ) -> None:
        """The banded matrix from each view's fine profile, which starts at `origin_mm`, to bins."""
        layout, node_mm = self.layout, along / phases
        centre = (layout.radial_mm() - origin_mm[:, None]) / node_mm[:, None]
        last = (self._lengths * phases - taps)[:, None]
        self._first_node = np.clip(np.ceil(centre - taps / 2), 0, last).astype(np.int32)
        self._weights = aligned_zeros(layout.views * layout.bins * taps)
        self._weights = self._weights.reshape(layout.views, layout.bins, taps)
        kernels.strip_weights(
            self._weights,
            (self._first_node - centre) * node_mm[:, None],
            node_mm,
            np.abs(np.stack([along, across], axis=1)),
            layout.strip_mm(),
            float(self.grid.voxel_mm[0] * self.grid.voxel_mm[1]),
        )

    def _forward(self, image: np.ndarray, views: np.ndarray) -> np.ndarray:
        plain = kernel_ready(image[..., 0])
        kernels.lay_out(self._rows, self._side, self._stride, plain)
        out = np.empty(self.values_shape(views), np.float32)
        shift, row_at, fraction = self._sorted
        kernels.project_strips(
            out, self._rows, self._side, views, self._lengths, shift, row_at, fraction,
            self._phase_starts, self._first_node, self._weights, self._sheared[0], self._fine,
        )  # fmt: skip
        return out

    def _back(self, values: np.ndarray, views: np.ndarray) -> np.ndarray:
        kernels.backproject_strips(
            self._rows, self._side, self._stride, values, views, self._turned, self._lengths,
            self._profile_at, self._fraction, self._first_node, self._weights, self._sheared,
            self._fine, self._batch,
        )  # fmt: skip
        image = np.empty(self.grid.shape, np.float32)
        kernels.fold(image[..., 0], self._rows, self._side, self._stride, self._block)
        return image
