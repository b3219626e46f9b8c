"""The form in which every reader gives its events."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdprecon.datasets.events.kernels import Ring, crystal_keys
from sdprecon.errors import InputError
from sdprecon.geometry.detectors import crystal_positions
from sdprecon.geometry.layout import Layout

CHUNK = 2**18  # events
_FAR_MM = 20.0  # half the depth of a long crystal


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

    def located(self, layout: Layout) -> "EventChunk":
        """Give the events that the layout's crystals and TOF bins take, as its sink needs them."""
        if layout.crystals or not layout.tof or self.delayed or self.tof_ps is None:
            return self
        return self._in_tof_bins(crystal_positions(layout.scanner, self.ends), layout)

    def _in_tof_bins(self, ends_mm: np.ndarray, layout: Layout) -> "EventChunk":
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

    def located(self, layout: Layout) -> EventChunk:
        scanner, crystals = layout.scanner, layout.crystals
        if crystals:
            apart_mm, numbers = crystals.nearest(self.ends.swapaxes(1, 2))
            inside = apart_mm.max(axis=0) < _FAR_MM + max(crystals.size_mm)
        else:
            x, y, z = self.ends.swapaxes(0, 1)
            turns = np.arctan2(x, -y) / (2 * math.pi) - scanner.view_offset_deg / 360
            numbers = np.rint(turns * scanner.detectors).astype(int) % scanner.detectors
            # One ring takes the events of any z.
            rings = np.floor(z / scanner.ring_pitch_mm + scanner.rings / 2) * (scanner.rings > 1)
            inside = ((rings >= 0) & (rings < scanner.rings)).all(axis=0)
            numbers += np.clip(rings, 0, scanner.rings - 1).astype(int) * scanner.detectors
        found = EventChunk(**vars(replace(self, ends=numbers.astype(np.int32)))).chosen(inside)
        if crystals or not layout.tof or self.delayed or self.tof_ps is None:
            return found
        return found._in_tof_bins(self.chosen(inside).ends, layout)
