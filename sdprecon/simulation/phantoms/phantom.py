"""A phantom, and the canvas on which one is built from shapes."""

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
    """Relative activity and attenuation (float32) and boolean ROIs, each of shape (x, y, z).

    The patient lies head first and supine: +x is their left, +y posterior, +z towards the feet.
    An ROI that holds no voxel of the grid is left out.
    """

    activity: np.ndarray
    attenuation_per_mm: np.ndarray
    rois: dict[str, np.ndarray]


class Canvas:
    """Activity, attenuation and ROIs under construction."""

    def __init__(self, grid: Grid) -> None:
        self._activity = np.zeros(grid.shape, np.float32)
        self._attenuation = np.zeros(grid.shape, np.float32)
        self.rois: dict[str, np.ndarray] = {}

    def add(self, patch: Patch, activity: float, attenuation_per_mm: float = 0.0) -> None:
        """Step the values up or down inside a shape: exact even for walls thinner than a voxel."""
        self._activity[patch.box] += activity * patch.fraction
        self._attenuation[patch.box] += attenuation_per_mm * patch.fraction

    def paint(
        self, patch: Patch, activity: float, attenuation_per_mm: float = WATER_PER_MM
    ) -> None:
        """Replace whatever lies inside a shape."""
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
        for array in (self._activity, self._attenuation):
            array[array < 1e-6 * array.max()] = 0  # steps that should cancel leave rounding errors
        return Phantom(self._activity, self._attenuation, self.rois)
