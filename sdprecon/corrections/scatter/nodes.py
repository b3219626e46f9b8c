"""The sparse lines on which scatter is simulated, and the interpolation to all other lines.

Scatter is smooth, so it is simulated between the point detectors of a sparse cylinder. Arrays on
these lines have the shape (views, bins, rings x rings, ...). The third index is the first
detector's ring x rings + the second's, and the first detector is the one towards +t.
"""

import math
from dataclasses import dataclass

import numpy as np

from sdprecon.corrections.scatter.matrices import interpolation, over_ring_pairs
from sdprecon.errors import InputError
from sdprecon.geometry.layout import Layout

DETECTORS, VIEWS = 96, 24
_STEP = 2 * math.pi / DETECTORS
_RINGS_PER_RADIUS, _MOST_RINGS = 6, 10
_LEAST_REACH = 16  # multiple scatter needs the whole profile, even if the layout's bins are cut
_LEAST_SHARE = 1e-5  # of the largest value
_WRAPPED = 2  # views repeated at each end, for cubic interpolation


def require_ring(layout: Layout) -> None:
    """Raise `InputError` for a parallel beam, which has no detectors that scatter could reach."""
    if math.isinf(layout.scanner.radius_mm):
        raise InputError("scatter is simulated for a ring of detectors, not a parallel beam")


def lower_limit(values: np.ndarray) -> float:
    """Return the least that interpolated scatter may be.

    A cubic can overshoot below zero, and the likelihood cannot explain a count whose mean is zero.
    """
    return _LEAST_SHARE * float(values.max())


@dataclass(frozen=True)
class Nodes:
    """The sparse cylinder that stands for the scanner of `layout`.

    View v lies pi v / VIEWS after the layout's first view, and signed bin j has
    s = radius x sin(2 pi j / DETECTORS). The rings are evenly spaced from the scanner's first ring
    to its last.
    """

    layout: Layout

    @property
    def rings(self) -> int:
        scanner = self.layout.scanner
        length = (scanner.rings - 1) * scanner.ring_pitch_mm
        wanted = 1 + math.ceil(_RINGS_PER_RADIUS * length / scanner.radius_mm)
        return min(wanted, scanner.rings, _MOST_RINGS)

    @property
    def reach(self) -> int:
        """The largest signed bin."""
        needed = math.ceil(np.abs(self._signed_bins()).max())
        return min(max(needed, _LEAST_REACH), DETECTORS // 4 - 1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return VIEWS, 2 * self.reach + 1, self.rings**2

    def _signed_bins(self) -> np.ndarray:
        return np.arcsin(self.layout.radial_mm() / self.layout.scanner.radius_mm) / _STEP

    def radial_angles(self) -> np.ndarray:
        """Return asin(s / radius) of each bin."""
        return np.arange(-self.reach, self.reach + 1) * _STEP

    def axial_mm(self) -> np.ndarray:
        """Return the z of each ring."""
        half = (self.layout.scanner.rings - 1) * self.layout.scanner.ring_pitch_mm / 2
        return np.linspace(-half, half, self.rings)

    def detectors_mm(self) -> np.ndarray:
        """Return the (x, y, z) of every detector, with shape (DETECTORS x rings, 3)."""
        angles = self.layout.angles()[0] + np.arange(DETECTORS) * _STEP
        angle, z = np.meshgrid(angles, self.axial_mm(), indexing="ij")
        radius = self.layout.scanner.radius_mm
        return np.stack([radius * np.sin(angle), -radius * np.cos(angle), z], -1).reshape(-1, 3)

    def ends(self) -> np.ndarray:
        """Return each line's first and second row of `detectors_mm`, with shape (*shape, 2)."""
        view, radial, pair = np.indices(self.shape)
        middle, signed = view * (DETECTORS // 2 // VIEWS), radial - self.reach
        first = (middle + signed) % DETECTORS * self.rings + pair // self.rings
        second = (middle - signed + DETECTORS // 2) % DETECTORS * self.rings + pair % self.rings
        return np.stack([first, second], axis=-1)

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """Add the views before the first and after the last, which `to_views` expects.

        Half a turn on, a line has its ends swapped. So the bins, the two rings and the TOF bins of
        a fourth axis are all reversed.
        """
        square = values.reshape(*self.shape[:2], self.rings, self.rings, -1)
        turned = square[:, ::-1, :, :, ::-1].swapaxes(2, 3).reshape(values.shape)
        return np.concatenate([turned[-_WRAPPED:], values, turned[:_WRAPPED]])

    def to_views(self, taps: int = 4) -> np.ndarray:
        """Return the matrix that takes `wrapped` values to the layout's views."""
        places = np.arange(self.layout.views) * VIEWS / self.layout.views
        return interpolation(places + _WRAPPED, VIEWS + 2 * _WRAPPED, taps)

    def to_bins(self, taps: int = 4) -> np.ndarray:
        """Return the matrix that takes values to the layout's radial bins."""
        return interpolation(self._signed_bins() + self.reach, self.shape[1], taps)

    def to_planes(self, taps: int = 4) -> np.ndarray:
        """Return the matrix that takes values to the layout's planes."""
        places = np.linspace(0, self.rings - 1, self.layout.scanner.rings)
        return over_ring_pairs(self.layout, interpolation(places, self.rings, taps))
