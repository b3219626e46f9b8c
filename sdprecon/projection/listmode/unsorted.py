"""The projector of lines that come in any order. It sorts them once, for the CPU's caches."""

import math

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.geometry.grid import Grid
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode.cell_kernels import Cylinder, find_cells
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import NO_TOF, RayProjector

_PIECE = 2**14  # lines
_VIEWS, _BIN_VOXELS, _MOST_BINS, _RINGS = 32, 6, 1023, 8  # the lines of one cell fit in a cache


class UnsortedProjector:
    """Projects along `lines`, and gives and takes their values in the lines' own order.

    `tof_response` is as in `RayProjector`, and needs the lines' TOF offsets.
    """

    def __init__(
        self,
        grid: Grid,
        lines: Lines,
        threads: int,
        tof_response: tuple[float, float] | None = None,
    ) -> None:
        self._order = order = _nearby_order(grid, lines)
        first, second, points = lines.first[order], lines.second[order], lines.points
        if len(points) > len(order):  # ends that no two lines share are best read in turn
            points = points[np.stack([first, second], axis=1).ravel()]
            first, second = np.arange(len(points), dtype=np.int32).reshape(-1, 2).T.copy()
        self._lines = Lines(
            points, first, second, lines.tof_offset_mm[order] if tof_response else NO_TOF
        )
        self._projector = RayProjector(grid, points, threads, tof_response=tof_response)
        self._starts = np.append(np.arange(0, len(order), _PIECE), len(order))

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Return the float32 integral of an (x, y, z) image along each line."""
        out = np.empty(len(self._order), np.float32)
        self._projector.put(image)

        def work(n: int) -> None:
            indices = self._order[self._starts[n] : self._starts[n + 1]]
            values = np.empty(len(indices), np.float32)
            self._projector.project(values, _group(n), self._starts, self._lines)
            out[indices] = values

        run_pieces(self._projector.threads, len(self._starts) - 1, work)
        return out

    def back(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of `forward`."""

        def work(target: np.ndarray, part: int) -> None:
            for n in range(part, len(self._starts) - 1, self._projector.threads):
                piece = values[self._order[self._starts[n] : self._starts[n + 1]]].astype(
                    np.float32
                )
                self._projector.backproject(target, piece, _group(n), self._starts, self._lines)

        return self._projector.gather(work)


def _group(n: int) -> Batch:
    return Batch(np.array([n]), np.zeros(1, np.int64))


def _nearby_order(grid: Grid, lines: Lines) -> np.ndarray:
    """The lines by their cell in a coarse sinogram around the grid, so that neighbours overlap."""
    extent_mm = np.multiply(grid.shape, grid.voxel_mm)
    radius_mm = math.hypot(*extent_mm[:2]) / 2
    bins = min(math.ceil(radius_mm / max(grid.voxel_mm[:2]) / _BIN_VOXELS) * 2 + 1, _MOST_BINS)
    planes = np.arange(_RINGS**2).reshape(_RINGS, _RINGS)
    cylinder = Cylinder(
        radius_mm, _VIEWS, bins, 2 * radius_mm / bins, extent_mm[2] / _RINGS, planes, planes.size
    )
    centred = lines._replace(
        points=lines.points - np.array(grid.centre_mm, np.float32), tof_offset_mm=NO_TOF
    )
    cells = np.empty(len(lines.first), np.int32)
    find_cells(cells, np.empty(len(cells), bool), NO_TOF, centred, cylinder)
    return np.argsort(cells, kind="stable")
