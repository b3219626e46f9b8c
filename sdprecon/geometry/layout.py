"""Which line of response each element of a sinogram measures.

Sinograms are float32 arrays of shape (views, bins, planes), with the planes of all segments joined
in the order of `Layout.segments`. The line of view angle phi, radial position s, axial position m
and slope tan(theta) runs, in the scanner's frame, through

    x = s cos(phi) + t sin(phi),    y = s sin(phi) - t cos(phi),    z = m - t tan(theta).

Here t is the transaxial distance along the line from its middle. It is in mm, as s and m are.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.crystal_depth import CrystalDepth
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.scanner import Scanner, TimeOfFlight


@dataclass(frozen=True)
class Segment:
    """A group of sinogram planes that merge the ring differences `lowest` to `highest`.

    Both ends are included. `planes` is the number of planes, which are evenly spaced along z and
    centred on the scanner.
    """

    lowest: int
    highest: int
    planes: int

    @property
    def ring_difference(self) -> float:
        """The mean ring difference, which sets the slope of all the segment's lines."""
        return (self.lowest + self.highest) / 2

    @property
    def step(self) -> int:
        """The distance between planes in half ring pitches: 2 for one ring difference, else 1."""
        return 2 if self.lowest == self.highest else 1


def span_segments(rings: int, span: int, max_ring_difference: int) -> tuple[Segment, ...]:
    """Return the segments of a span, from the most negative ring difference to the most positive.

    The span is the number of ring differences that a segment merges; the outermost may have fewer.
    An even span has one more in the direct (central) segment: GE's 2 gives -1..1, 2..3, ...
    """
    if not 0 <= max_ring_difference < rings:
        raise InputError(f"max_ring_difference must lie in 0..{rings - 1} for {rings} rings")
    direct = min(span // 2, max_ring_difference)
    positive = [
        (low, min(low + span - 1, max_ring_difference))
        for low in range(direct + 1, max_ring_difference + 1, span)
    ]
    ranges = [(-high, -low) for low, high in reversed(positive)] + [(-direct, direct), *positive]
    return tuple(Segment(low, high, _most_planes(rings, low, high)) for low, high in ranges)


def _most_planes(rings: int, lowest: int, highest: int) -> int:
    nearest = max(lowest, -highest, 0)
    return rings - nearest if lowest == highest else 2 * (rings - nearest) - 1


@dataclass(frozen=True)
class Layout:
    """How a scanner's lines of response are binned into a (views, bins, planes) sinogram.

    `bin_size_mm` is set for evenly spaced bins (arc-corrected or parallel-beam data). Without it
    the bins follow the ring of detectors, and lie closer together towards the edge of the field.
    `radial_offset_bins` is the radial position of bin `bins // 2`, in bins. `strip_bins` is the
    width of one bin's strip in bin spacings: 2 where the interleaved bins of a ring are a whole
    detector wide. `tof` describes the time-of-flight bins, which `shape` does not include.

    With `crystals`, the scanner is that table, and this is only a cylinder near it. The likelihood
    then takes each event on its own line, and whatever needs a sinogram takes the cylinder's.
    With `depth`, the crystals are deep, and lines end at their mean depth of interaction.
    """

    scanner: Scanner
    views: int
    bins: int
    segments: tuple[Segment, ...] = (Segment(0, 0, 1),)
    bin_size_mm: float | None = None
    radial_offset_bins: float = 0.0
    strip_bins: float = 1.0
    tof: TimeOfFlight | None = None
    angular_range_deg: float = 180.0
    crystals: Crystals | None = None
    depth: CrystalDepth | None = None

    def __post_init__(self) -> None:
        if self.views < 1 or self.bins < 1 or not self.segments:
            raise InputError("a sinogram needs at least one view, one bin and one segment")
        reach = self.bins // 2 + abs(self.radial_offset_bins)
        if self.bin_size_mm is None:
            if math.isinf(self.scanner.radius_mm):
                raise InputError("a parallel beam needs bin_size_mm")
            if 2 * reach >= self.scanner.detectors:
                raise InputError(
                    f"{self.bins} bins do not fit a ring of {self.scanner.detectors} detectors"
                )
        elif not 0 < max(reach, 0.5) * self.bin_size_mm < self.scanner.radius_mm:
            raise InputError(
                f"{self.bins} bins of {self.bin_size_mm:g} mm do not fit a ring of radius "
                f"{self.scanner.radius_mm:g} mm"
            )
        for segment in self.segments:
            self._check(segment)
        if self.planes >= 2**16:
            raise InputError(f"{self.planes} planes are more than the 65535 supported")

    def _check(self, segment: Segment) -> None:
        rings = self.scanner.rings
        name = f"the segment of ring differences {segment.lowest}..{segment.highest}"
        if not -rings < segment.lowest <= segment.highest < rings:
            raise InputError(f"{name} does not fit {rings} rings")
        most = _most_planes(rings, segment.lowest, segment.highest)
        if not 0 < segment.planes <= most or (segment.step == 1 and segment.planes % 2 == 0):
            raise InputError(f"{name} has {segment.planes} planes; {rings} rings give {most}")

    @property
    def planes(self) -> int:
        return sum(segment.planes for segment in self.segments)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.views, self.bins, self.planes

    @property
    def view_mashing(self) -> int:
        """The number of detector angles merged in one view; 1 if the views do not divide them."""
        mashing, rest = divmod(self.scanner.detectors, 2 * self.views)
        return 1 if rest else mashing

    def angles(self) -> np.ndarray:
        """Return the angle phi of each view in radians, in steps of pi / views.

        A mashed view lies in the middle of the detector angles that it merges.
        """
        first = math.radians(self.scanner.view_offset_deg)
        first += (self.view_mashing - 1) * math.pi / self.scanner.detectors
        return first + math.pi * (self.angular_range_deg / 180) * np.arange(self.views) / self.views

    def _bin_numbers(self) -> np.ndarray:
        return np.arange(self.bins) - self.bins // 2 + self.radial_offset_bins

    def radial_mm(self) -> np.ndarray:
        """Return the signed radial position s of each bin, with shape (bins,).

        With n = bin - bins // 2 + radial_offset_bins, s is n x bin_size_mm for evenly spaced bins,
        and otherwise radius x sin(pi n / detectors).
        """
        if self.bin_size_mm is not None:
            return self._bin_numbers() * self.bin_size_mm
        return self.scanner.radius_mm * np.sin(np.pi * self._bin_numbers() / self.scanner.detectors)

    def spacing_mm(self) -> np.ndarray:
        """Return the radial distance between neighbouring bins, at each bin."""
        if self.bin_size_mm is not None:
            return np.full(self.bins, float(self.bin_size_mm))
        return np.pi * self.half_chord_mm() / self.scanner.detectors

    def strip_mm(self) -> np.ndarray:
        """Return the radial width of the strip of rays that each bin measures."""
        return self.strip_bins * self.spacing_mm()

    def half_chord_mm(self) -> np.ndarray:
        """Return half the transaxial distance between each bin's two detectors."""
        return np.sqrt(self.scanner.radius_mm**2 - self.radial_mm() ** 2)

    def field_radius_mm(self) -> float:
        """Return the radius of the transaxial field of view, to the outermost bin's far edge."""
        return float(np.max(np.abs(self.radial_mm()) + self.spacing_mm() / 2))

    def axial_mm(self) -> np.ndarray:
        """Return each plane's axial position m, which is the z of the middle of its lines."""
        steps = [(np.arange(s.planes) - (s.planes - 1) / 2) * s.step for s in self.segments]
        return np.concatenate(steps) * self.scanner.ring_pitch_mm / 2

    def segment_of_plane(self) -> np.ndarray:
        """Return the index in `segments` of each plane's segment, with shape (planes,)."""
        return np.repeat(np.arange(len(self.segments)), [s.planes for s in self.segments])

    def slopes(self) -> np.ndarray:
        """Return the slope tan(theta) of the lines, with shape (bins, segments).

        It is the mean ring difference x ring pitch / the transaxial distance between the two
        detectors. Where it is positive, z falls as t grows.
        """
        rise = np.array([s.ring_difference for s in self.segments]) * self.scanner.ring_pitch_mm
        return rise / (2 * self.half_chord_mm()[:, None])

    @property
    def has_oblique_tof(self) -> bool:
        """Whether there are oblique lines, and the TOF bins measure the distance along them."""
        oblique = any(segment.ring_difference for segment in self.segments)
        return bool(oblique and self.tof and self.tof.along_line)

    def tof_stretch(self) -> np.ndarray:
        """Return the mm on the TOF axis for each mm of t, with shape (bins, segments)."""
        return np.hypot(1, self.slopes() * self.has_oblique_tof)


def distinct_segments(segments: list[Segment]) -> tuple[Segment, ...]:
    """Return the segments as a tuple, or raise `InputError` if two share a ring difference."""
    ordered = sorted(segments, key=lambda segment: segment.lowest)
    for below, above in itertools.pairwise(ordered):
        if above.lowest <= below.highest:
            raise InputError(f"two segments hold ring difference {above.lowest}")
    return tuple(segments)
