"""The form in which every reader gives its events."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdprecon.datasets.events.kernels import Ring, crystal_keys, nearest_crystals
from sdprecon.errors import InputError
from sdprecon.geometry.detectors import crystal_positions, has_own_bins, plane_table
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner

CHUNK = 2**18  # events
_FAR_MM = 20.0  # half the depth of a long crystal
_RING_MARGIN = 2.0  # a factor on the radius


@dataclass(frozen=True, eq=False)
class EventChunk:
    """Some prompts, or some delayeds. The last axis of each array runs over the events."""

    ends: np.ndarray
    """The int32 (2, events) crystals: rows of a table, or else ring x detectors + detector."""
    delayed: bool = False
    time_s: np.ndarray | None = None
    """When each event happened, as float64."""
    tof_ps: np.ndarray | None = None
    """t2 - t1, which is positive nearer to the first crystal."""
    tof_bin: np.ndarray | None = None
    """Instead of `tof_ps`: the int32 TOF bin of the rings' layout, counted from 0."""
    count: np.ndarray | None = None
    """How many events each row stands for, as int32, unless that is one."""
    from_singles: bool = False
    """Whether they are any singles that met in time, of which a scanner accepts only some."""

    def __len__(self) -> int:
        return self.ends.shape[-1]

    @property
    def total(self) -> int:
        """The number of events."""
        return len(self) if self.count is None else int(self.count.sum(dtype=np.int64))

    def chosen(self, mask: np.ndarray) -> Self:
        """Give the events that a mask picks."""
        if mask.all():
            return self
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        picked: dict[str, Any] = {k: v.compress(mask, axis=-1) for k, v in arrays.items()}
        return replace(self, **picked)

    def reversed_z(self, layout: Layout) -> Self:
        """Give the events with z reversed. A table is reversed itself, so its numbers stay."""
        if layout.crystals:
            return self
        scanner = layout.scanner
        ring, detector = np.divmod(self.ends, scanner.detectors)
        return replace(self, ends=(scanner.rings - 1 - ring) * scanner.detectors + detector)

    def in_crystals(self, layout: Layout) -> EventChunk:
        """Give the events that have no photon far from every crystal; for a table, as numbers."""
        return self

    def at_origin(self) -> int:
        """Count the events with a photon at (0, 0, 0), as GATE marks one that is in no crystal."""
        return 0

    def crystals(self, scanner: Scanner) -> np.ndarray:
        """Give the int32 (2, events) crystals of a scanner of rings."""
        return self.ends

    def located(self, layout: Layout) -> EventChunk:
        """Give the events `in_crystals` that the rings and TOF bins take, as a sink needs them."""
        if layout.crystals or not layout.tof or self.delayed or self.tof_ps is None:
            return self
        return self._in_tof_bins(crystal_positions(layout.scanner, self.ends), layout)

    def _in_tof_bins(self, ends_mm: np.ndarray, layout: Layout) -> EventChunk:
        """A sinogram's TOF bins measure the transaxial part of the path, unless `along_line`."""
        assert layout.tof is not None and self.tof_ps is not None
        squares = (ends_mm[0] - ends_mm[1]) ** 2
        cosine = np.sqrt(squares[:2].sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-30))
        tof_ps = self.tof_ps if layout.tof.along_line else self.tof_ps * cosine
        bins = np.floor(tof_ps / layout.tof.bin_ps + layout.tof.bins / 2)
        inside = (bins >= 0) & (bins < layout.tof.bins)
        return replace(self, tof_bin=np.where(inside, bins, 0).astype(np.int32)).chosen(inside)

    def keys(self, ring: Ring) -> np.ndarray:
        """Give each one's flat index in (views, bins, planes, TOF bins), or a negative number."""
        if not ring.has_own_bins:
            raise InputError(
                "events need a ring's own bins: views that divide half of the detectors, and no "
                "bin_size_mm or radial_offset_bins"
            )
        keys = np.empty(len(self), np.int64)
        tof_bin = self.tof_bin if ring.tof_bins > 1 else None
        crystal_keys(self.ends, np.zeros(0, np.int32) if tof_bin is None else tof_bin, ring, keys)
        return keys


@dataclass(frozen=True, eq=False)
class PositionChunk(EventChunk):
    """Events whose `ends` are (2, 3, events) positions in mm. Each goes to the nearest crystal."""

    def reversed_z(self, layout: Layout) -> Self:
        return replace(self, ends=self.ends * [[1], [1], [-1]])

    def in_crystals(self, layout: Layout) -> EventChunk:
        if not (crystals := layout.crystals):
            return self.chosen(np.logical_and(*near_ring(self.ends, layout.scanner.radius_mm)))
        apart_mm, numbers = crystals.nearest(self.ends.swapaxes(1, 2))
        # The centre of a small scanner is not far from its crystals.
        inside = apart_mm < _FAR_MM * self.ends.any(axis=1) + max(crystals.size_mm)
        return self._numbered(numbers).chosen(np.logical_and(*inside))

    def at_origin(self) -> int:
        placed = np.asarray(self.ends.any(axis=1))
        return self.chosen(~(placed[0] & placed[1])).total

    def crystals(self, scanner: Scanner) -> np.ndarray:
        return self._nearest(scanner)[0]

    def located(self, layout: Layout) -> EventChunk:
        numbers, inside = self._nearest(layout.scanner)
        found = self._numbered(numbers).chosen(inside)
        if not layout.tof or self.delayed or self.tof_ps is None:
            return found
        return found._in_tof_bins(self.chosen(inside).ends, layout)

    def _nearest(self, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
        """The nearest crystals of rings, and which events lie within the rings' length."""
        x, y, z = self.ends.swapaxes(0, 1)
        angles = np.negative(y, order="C", dtype=float)
        np.arctan2(x, angles, out=angles)
        numbers, inside = np.empty(angles.shape, np.int32), np.ones(len(self), bool)
        offset = scanner.view_offset_deg / 360
        sizes = scanner.detectors, scanner.rings, float(scanner.ring_pitch_mm), offset
        for end in range(2):
            z_mm = np.ascontiguousarray(z[end], float)
            nearest_crystals(angles[end], z_mm, *sizes, numbers[end], inside)
        return numbers, inside

    def _numbered(self, numbers: np.ndarray) -> EventChunk:
        return EventChunk(**vars(replace(self, ends=numbers.astype(np.int32, copy=False))))


@dataclass(frozen=True, eq=False)
class Unread(EventChunk):
    """Events outside the wanted frame, of which only the times were read."""

    @classmethod
    def at(cls, time_s: np.ndarray, delayed: bool) -> Self:
        """Give the events that have these times."""
        return cls(np.empty((0, len(time_s)), np.int32), delayed, time_s)


def near_ring(ends_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """Tell which photons of (2, 3, events) positions may be in the crystals of such a ring.

    The margin is wide, so that a radius that is merely wrong loses no events.
    """
    squares = np.einsum("pan,pan->pn", ends_mm[:, :2], ends_mm[:, :2])
    if math.isinf(radius_mm):
        return squares > 0
    return (squares > (radius_mm / _RING_MARGIN) ** 2) & (squares < (radius_mm * _RING_MARGIN) ** 2)


def ring_of(layout: Layout) -> Ring:
    """Give what `EventChunk.keys` needs to know of a layout of rings."""
    whole = has_own_bins(layout) and layout.scanner.detectors % (2 * layout.views) == 0
    sizes = layout.scanner.detectors, layout.view_mashing, layout.bins, layout.planes
    return Ring(*sizes, layout.tof.bins if layout.tof else 1, plane_table(layout), whole)
