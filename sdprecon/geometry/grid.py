"""Image grids in the scanner's frame, and where that frame lies in the patient's.

The scanner's frame is STIR's: seen from the foot of the bed x runs right, y down, and z from the
far end of the gantry towards the viewer; the origin is the scanner's centre. Image arrays have
shape (x, y, z); a 2D image has one slice.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.layout import Layout

Triple = tuple[float, float, float]
Position = Literal["HFS", "HFP", "FFS", "FFP"]

# Signs that take the scanner's axes to the patient's right, anterior and superior.
_RAS_SIGNS = {"HFS": (-1, -1, -1), "HFP": (1, 1, -1), "FFS": (1, -1, 1), "FFP": (-1, 1, 1)}


def triple(values: np.ndarray) -> Triple:
    return float(values[0]), float(values[1]), float(values[2])


@dataclass(frozen=True)
class Grid:
    """Voxel counts and sizes along x, y and z; `centre_mm` is the middle of the whole box."""

    shape: tuple[int, int, int]
    voxel_mm: Triple
    centre_mm: Triple = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if min(self.shape) < 1 or not all(0 < size < math.inf for size in self.voxel_mm):
            raise InputError(f"no image has shape {self.shape} and voxels of {self.voxel_mm} mm")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axis_mm(self, axis: int) -> np.ndarray:
        """The voxel centres along one axis."""
        steps = np.arange(self.shape[axis]) - (self.shape[axis] - 1) / 2
        return self.centre_mm[axis] + steps * self.voxel_mm[axis]

    def first_mm(self) -> Triple:
        """The centre of voxel (0, 0, 0)."""
        return triple(np.array([self.axis_mm(axis)[0] for axis in range(3)]))

    def radius_mm(self) -> np.ndarray:
        """Each column's distance from the scanner's axis, of shape (x, y)."""
        return np.hypot(self.axis_mm(0)[:, None], self.axis_mm(1))


def default_grid(layout: Layout) -> Grid:
    """Voxels as wide as the central bin over the whole field, in slices of half the ring pitch.

    The slices cover all that the planes see. In span 1 that is one more at each end.
    """
    voxel = float(layout.spacing_mm().max())
    across = 2 * math.floor(layout.field_radius_mm() / voxel) + 1
    rings, pitch = layout.scanner.rings, layout.scanner.ring_pitch_mm
    if rings == 1:
        return Grid((across, across, 1), (voxel, voxel, pitch))
    tubes = any(segment.lowest == segment.highest == 0 for segment in layout.segments)
    return Grid((across, across, 2 * rings + (1 if tubes else -1)), (voxel, voxel, pitch / 2))


@dataclass(frozen=True)
class Placement:
    """How the patient lies (head or feet first, supine or prone).

    `origin_ras_mm` is the scanner's centre in the patient's RAS frame, which NIfTI uses.
    """

    position: Position = "HFS"
    origin_ras_mm: Triple = (0.0, 0.0, 0.0)

    @property
    def signs(self) -> np.ndarray:
        """RAS = origin + signs x scanner coordinates."""
        return np.array(_RAS_SIGNS[self.position], float)

    def affine(self, grid: Grid) -> np.ndarray:
        """The 4 x 4 matrix from the grid's voxel indices to RAS mm."""
        affine = np.diag([*(self.signs * grid.voxel_mm), 1.0])
        affine[:3, 3] = self.origin_ras_mm + self.signs * grid.first_mm()
        return affine
