"""Defines a phantom, and the canvas on which one is built from shapes."""

from dataclasses import dataclass

import numpy as np

from sdprecon.corrections.attenuation import WATER_PER_MM
from sdprecon.geometry.grid import Grid
from sdprecon.simulation.phantoms.shapes import Patch

LUNG_PER_MM = 0.0029  # at 511 keV, as are the others
BONE_PER_MM = 0.0140
ACRYLIC_PER_MM = 0.0111
TEFLON_PER_MM = 0.0182


@dataclass(frozen=True, eq=False)
class Phantom:
    """An object to scan, as arrays that all have the grid's shape (x, y, z).

    `activity` is relative and `attenuation_per_mm` is in 1/mm at 511 keV; both are float32. `rois`
    holds a boolean mask for each region of interest, but leaves out those that hold no voxel of the
    grid. The patient lies head first and supine: +x is their left, +y is posterior, and +z is
    towards the feet.
    """

    activity: np.ndarray
    attenuation_per_mm: np.ndarray
    rois: dict[str, np.ndarray]


class Canvas:
    """A phantom under construction, which starts empty and is filled in shape by shape."""

    def __init__(self, grid: Grid) -> None:
        self._activity = np.zeros(grid.shape, np.float32)
        self._attenuation = np.zeros(grid.shape, np.float32)
        self.rois: dict[str, np.ndarray] = {}

    def add(self, patch: Patch, activity: float, attenuation_per_mm: float = 0.0) -> None:
        """Add to the activity and the attenuation inside a shape; negative amounts subtract.

        Give the difference from what is already there, not the final value. Each voxel changes by
        the fraction of it that the shape fills, which is exact even for walls thinner than a voxel.
        """
        self._activity[patch.box] += activity * patch.fraction
        self._attenuation[patch.box] += attenuation_per_mm * patch.fraction

    def paint(
        self, patch: Patch, activity: float, attenuation_per_mm: float = WATER_PER_MM
    ) -> None:
        """Replace the activity and the attenuation inside a shape.

        A voxel that the shape partly fills gets a mixture of the old and the new values. The
        attenuation is replaced even if none is given: it then becomes that of water.
        """
        for array, value in ((self._activity, activity), (self._attenuation, attenuation_per_mm)):
            array[patch.box] += (value - array[patch.box]) * patch.fraction

    def mark(self, name: str, patch: Patch) -> None:
        """Add to an ROI the voxels that are at least half inside a shape.

        A shape too small to fill half of any voxel gets those that it fills most.
        """
        most = patch.fraction.max(initial=0)
        if most > 0:
            roi = self.rois.setdefault(name, np.zeros(self._activity.shape, bool))
            roi[patch.box] |= patch.fraction >= min(0.5, most)

    def finish(self) -> Phantom:
        """Return the finished phantom, with values below a millionth of the maximum set to 0."""
        for array in (self._activity, self._attenuation):
            array[array < 1e-6 * array.max()] = 0  # steps that should cancel leave rounding errors
        return Phantom(self._activity, self._attenuation, self.rois)
