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
_MOST_UNLIKE = 200  # the ratio of a voxel to a bin, or of a bin to a voxel


def triple(values: np.ndarray) -> Triple:
    """Return the first three values as a tuple of Python floats."""
    return float(values[0]), float(values[1]), float(values[2])


@dataclass(frozen=True)
class Grid:
    """A regular box of voxels in the scanner's frame.

    `shape` and `voxel_mm` are the voxel counts and sizes along x, y and z. `centre_mm` is the
    middle of the whole box, not the position of its first voxel.
    """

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
        """Return the coordinates of the voxel centres along an axis: 0 is x, 1 is y and 2 is z."""
        steps = np.arange(self.shape[axis]) - (self.shape[axis] - 1) / 2
        return self.centre_mm[axis] + steps * self.voxel_mm[axis]

    def first_mm(self) -> Triple:
        """Return the (x, y, z) coordinates of the centre of voxel (0, 0, 0)."""
        return triple(np.array([self.axis_mm(axis)[0] for axis in range(3)]))

    def radius_mm(self) -> np.ndarray:
        """Return each voxel column's distance from the scanner's axis, with shape (x, y)."""
        return np.hypot(self.axis_mm(0)[:, None], self.axis_mm(1))


def default_grid(layout: Layout) -> Grid:
    """Return a centred grid that covers the whole field of view of a layout.

    Voxels are as wide as the spacing of the central bins, and slices are half a ring pitch thick.
    The slices cover all that the planes see: there are 2 x rings - 1, and in span 1 one more at
    each end. A scanner of one ring gets one slice, a whole pitch thick.

    For a table of crystals, voxels are one crystal wide, and reach from its first to its last.
    """
    voxel = float(layout.spacing_mm().max())
    across = 2 * math.floor(layout.field_radius_mm() / voxel) + 1
    rings, pitch = layout.scanner.rings, layout.scanner.ring_pitch_mm
    if crystals := layout.crystals:
        thick, z = crystals.size_mm[1] / min(rings, 2), crystals.centres[:, 2]
        middle = 0.0, 0.0, round(float(z.min() + z.max()) / 2, 3)
        return Grid((across, across, round(np.ptp(z) / thick) + 1), (voxel, voxel, thick), middle)
    if rings == 1:
        return Grid((across, across, 1), (voxel, voxel, pitch))
    tubes = any(segment.lowest == segment.highest == 0 for segment in layout.segments)
    return Grid((across, across, 2 * rings + (1 if tubes else -1)), (voxel, voxel, pitch / 2))


@dataclass(frozen=True)
class Placement:
    """The link between the scanner's frame and the patient's RAS frame, which NIfTI uses.

    RAS coordinates grow towards the patient's right, anterior and superior. `position` says how the
    patient lies: head first (HF) or feet first (FF), and supine (S) or prone (P). `origin_ras_mm`
    is the scanner's centre in RAS coordinates.
    """

    position: Position = "HFS"
    origin_ras_mm: Triple = (0.0, 0.0, 0.0)

    @property
    def signs(self) -> np.ndarray:
        """The +1 or -1 of each axis in RAS = origin + signs x scanner coordinates."""
        return np.array(_RAS_SIGNS[self.position], float)

    def affine(self, grid: Grid) -> np.ndarray:
        """Return the 4 x 4 matrix that takes the grid's voxel indices (i, j, k, 1) to RAS mm."""
        affine = np.diag([*(self.signs * grid.voxel_mm), 1.0])
        affine[:3, 3] = self.origin_ras_mm + self.signs * grid.first_mm()
        return affine


def check_scale(layout: Layout, grid: Grid) -> None:
    """Refuse voxels so unlike the bins that one of the two must be in another unit than mm."""
    bin_mm, pitch_mm = float(layout.spacing_mm().max()), layout.scanner.ring_pitch_mm
    sizes = [(size, "bins", bin_mm) for size in grid.voxel_mm[:2]]
    if layout.scanner.rings > 1:
        sizes.append((grid.voxel_mm[2], "a ring pitch", pitch_mm))
    for size, what, usual in sizes:
        if not 1 / _MOST_UNLIKE < size / usual < _MOST_UNLIKE:
            raise InputError(
                f"image: voxels of {size:.3g} mm do not go with {what} of {usual:.3g} mm; "
                "all lengths in image and scanner are in mm"
            )
    if layout.strip_mm().max() > _MOST_UNLIKE * bin_mm:
        raise InputError(f"strip_bins: {layout.strip_bins:g} is more than {_MOST_UNLIKE}")
    if np.abs(grid.centre_mm).max() > 1e6 * bin_mm:
        raise InputError(f"the image's centre, {grid.centre_mm} mm, is far outside the scanner")
