"""Forward and back projection along any list of lines, by Joseph's method."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sdprecon.compute.padded import Padded, PaddedSums
from sdprecon.compute.simd import LANES, round_up
from sdprecon.compute.threads import run_pieces
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, triple
from sdprecon.geometry.layout import Layout
from sdprecon.projection.batched import BatchedProjector
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode import line_kernels as kernels
from sdprecon.projection.listmode.bundle_kernels import Slab
from sdprecon.projection.listmode.ray_kernels import Lines, Volume
from sdprecon.projection.stored_rows import StoredRows, sparse_rows
from sdprecon.projection.tof_response import SIGMAS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

NO_TOF = np.zeros(0, np.float32)
_PIECE = 2**19  # lines
_MOST_SLICES = 4096  # of a slab; lines that reach further along z are taken one by one


class RayProjector:
    """Projects batches of lines between some `points`, which are float32 (n, 3) in mm.

    Activity further than `radius_mm` from the axis may be missed. `tof_response` is (sigma, bin
    width) in mm. With it, a point on the line has the weight width x a Gaussian density of its
    distance from the event, cut at three sigmas. Several threads may project or back-project at
    once, each with its own target.
    """

    def __init__(
        self,
        grid: Grid,
        points: np.ndarray,
        threads: int = 1,
        radius_mm: float = math.inf,
        tof_response: tuple[float, float] | None = None,
    ) -> None:
        nx, ny, nz = grid.shape
        sigma_mm, width_mm = tof_response or (1.0, 1.0)
        # Whole vectors are drained from each column. Odd counts use all of the cache's sets.
        column = round_up(nz) + 3
        strides = ((ny + 3) | 1) * column, column
        if (size := round_up((nx + 3) * strides[0])) >= 2**31:
            raise InputError(f"image: {grid.size:,} voxels are too many for a list of lines")
        self.grid, self.threads = grid, threads
        self._layout = grid.shape, (sum(strides) + 1, *strides), size
        self._source = Padded(*self._layout, threads)
        self._sums: PaddedSums | None = None
        corner_mm = np.subtract(grid.first_mm(), grid.voxel_mm)
        caught = math.sqrt(2 * math.pi) * math.erf(SIGMAS / math.sqrt(2))
        self._volume = Volume(
            triple(corner_mm), triple(np.reciprocal(grid.voxel_mm, dtype=float)), grid.shape,
            strides, radius_mm + 1.5 * max(grid.voxel_mm[:2]), float(sigma_mm),
            width_mm / sigma_mm / caught,
        )  # fmt: skip
        heights = (points[:, 2] - corner_mm[2]) / grid.voxel_mm[2]
        self._below = math.ceil(-heights.min(initial=0)) + 2
        self._slices = self._below + math.ceil(heights.max(initial=nz + 1)) + 3

    def put(self, image: np.ndarray) -> None:
        """Take the (x, y, z) image that later calls project."""
        if image.shape != self.grid.shape:
            raise ValueError(f"expected an image of shape {self.grid.shape}, not {image.shape}")
        self._source.put(image)

    def _scratch(self) -> kernels.Scratch:
        # A bundle's tables cost about as much as one line for each of their slices.
        slices = least = self._slices
        if slices > _MOST_SLICES:
            slices, least = 0, 2**62  # no bundles
        bends = np.zeros((max(self.grid.shape[:2]) + 1, slices))
        slab = Slab(bends, np.empty((2, slices)), self._below)
        return kernels.Scratch(np.empty(LANES, np.int32), slab, least)

    def project(self, out: np.ndarray, batch: Batch, starts: np.ndarray, lines: Lines) -> None:
        """Write the integrals of the batch's groups of lines to their places in `out`."""
        kernels.project_list(
            out, self._source.flat, batch, starts, lines, self._volume, self._scratch()
        )

    def integrals(self, lines: Lines, threads: int = 1) -> np.ndarray:
        """Return the integrals of all the lines, which do not depend on `threads`."""
        out = np.empty(len(lines.first), np.float32)
        starts = np.append(np.arange(0, len(out), _PIECE), len(out))

        def work(n: int) -> None:
            self.project(out, Batch(np.array([n]), starts[n : n + 1]), starts, lines)

        run_pieces(threads, len(starts) - 1, work)
        return out

    def backproject(
        self, target: np.ndarray, values: np.ndarray, batch: Batch, starts: np.ndarray, lines: Lines
    ) -> None:
        """Add the transpose of `project` to a target from `gather` or `new_target`."""
        kernels.backproject_list(
            target, values, batch, starts, lines, self._volume, self._scratch()
        )

    def gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        """Run `work(target, part)` on every thread, and return the sum of the targets."""
        self._sums = self._sums or PaddedSums(self._source)
        return self._sums.gather(work)

    def new_target(self) -> Padded:
        """Return zeros to back-project to, as `flat`, for a caller that keeps several sums."""
        return Padded(*self._layout)

    def matrix(self, entries: np.ndarray, lines: Lines) -> csr_array:
        """Return the rows of the projection's matrix for a few of the lines."""
        return sparse_rows(
            len(entries),
            self.grid.size,
            4 * max(self.grid.shape) * len(entries),
            lambda to: kernels.list_weights(to, entries, lines, self._volume),
        )

    def draw(self, lines: Lines, random: np.random.Generator) -> np.ndarray:
        """Draw a point on each line in proportion to the image, in mm from its first end."""
        count = len(lines.first)
        from_mm = np.empty(count)
        kernels.draw_positions(
            from_mm, random.random(count), self._source.flat, lines, self._volume
        )
        return from_mm


class EventProjector(BatchedProjector):
    """A `RayProjector` as a `Projector`, for events that are sorted by a nearby cylinder's paths.

    The `lines` of the layout's path n begin at `starts[n]`. The layout only groups the lines into
    views. Values are flat, as those of `TofProjector`.
    """

    def __init__(
        self, layout: Layout, projector: RayProjector, lines: Lines, starts: np.ndarray
    ) -> None:
        super().__init__(layout, projector.grid, projector.threads)
        self._projector, self._lines, self.starts = projector, lines, starts

    def values_shape(self, views: np.ndarray) -> tuple[int, ...]:
        return (int(np.diff(self.starts[:: self.layout.bins])[views].sum()),)

    def few(self, entries: np.ndarray, threads: int) -> StoredRows:
        matrix = partial(self._projector.matrix, lines=self._lines)
        return StoredRows(matrix, entries, self.grid.shape, threads)

    def _put(self, image: np.ndarray) -> None:
        self._projector.put(image)

    def _project(self, values: np.ndarray, batch: Batch) -> None:
        self._projector.project(values, batch, self.starts, self._lines)

    def _gather(self, work: Callable[[np.ndarray, int], None]) -> np.ndarray:
        return self._projector.gather(work)

    def _backproject(self, target: np.ndarray, values: np.ndarray, batch: Batch) -> None:
        self._projector.backproject(target, values, batch, self.starts, self._lines)

    def _rows(self, paths: np.ndarray) -> np.ndarray:
        return self._sizes(paths) * self.grid.shape[0]
