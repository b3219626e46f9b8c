"""Sorts a list's events by time frame while it is read, so that it is read only once."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import NamedTuple

import numpy as np

from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk, ring_of
from sdprecon.datasets.events.kernels import Ring
from sdprecon.geometry.layout import Layout
from sdprecon.system.atomic import writing

_MOST_IN_MEMORY = 2**23  # bytes


@dataclass(frozen=True, eq=False)
class KeyChunk(EventChunk):
    """Events whose `ends` are their `keys` already."""

    def keys(self, ring: Ring) -> np.ndarray:
        return self.ends.astype(np.int64)


class _Piece(NamedTuple):
    """Some events of one frame from chunk `number`, as the type and shape of each stored array."""

    number: int
    offset: int
    arrays: dict[str, tuple[np.dtype, tuple[int, ...]]]


class Spool:
    """Holds each frame's events, at 4 to 20 bytes each. Several threads may add at once.

    Beyond 8 MiB they go to a file without a name in `folder`, which vanishes with the process.
    """

    def __init__(self, frames: Sequence[Times], layout: Layout, folder: Path | None) -> None:
        self.frames, self._layout, self._folder = frames, layout, folder
        self._starts_s = np.array([start for start, _ in frames])
        place = None if folder is None else str(folder)
        self._file = SpooledTemporaryFile(_MOST_IN_MEMORY, dir=place)  # noqa: SIM115 (see `close`)
        self._pieces: dict[tuple[int, bool], list[_Piece]] = {}
        self._lock = threading.Lock()
        if not layout.crystals:
            self._rings = {False: (ring := ring_of(layout)), True: ring._replace(tof_bins=1)}
            small = math.prod(layout.shape) * ring.tof_bins < 2**32
            self._key_type = np.uint32 if small else np.int64

    def close(self) -> None:
        """Give up the events."""
        self._file.close()

    def add(self, number: int, chunk: EventChunk) -> EventChunk:
        """Keep `located` events that lie in the frames, and give them in the form that is kept."""
        if not len(chunk):
            return chunk
        if not self._layout.crystals:
            keys = chunk.keys(self._rings[chunk.delayed])
            chunk = KeyChunk(keys, chunk.delayed, chunk.time_s, count=chunk.count).chosen(keys >= 0)
        arrays = {
            "ends": chunk.ends if self._layout.crystals else chunk.ends.astype(self._key_type)
        }
        if chunk.count is not None:
            arrays["count"] = chunk.count
        if self._layout.tof and chunk.tof_ps is not None and not chunk.delayed:
            arrays["tof_ps"] = chunk.tof_ps.astype(np.float32)
        assert chunk.time_s is not None
        for frame, which in self._by_frame(chunk.time_s):
            parts = {name: np.ascontiguousarray(each[..., which]) for name, each in arrays.items()}
            self._write((frame, chunk.delayed), number, parts)
        return chunk

    def _by_frame(self, time_s: np.ndarray) -> Iterator[tuple[int, slice | np.ndarray]]:
        order = None if (time_s[1:] >= time_s[:-1]).all() else np.argsort(time_s, kind="stable")
        cuts = np.searchsorted(time_s, self._starts_s, sorter=order)
        for frame in np.flatnonzero(np.diff(cuts := np.append(cuts, len(time_s)))).tolist():
            part = slice(cuts[frame], cuts[frame + 1])
            yield frame, part if order is None else np.sort(order[part])

    def _write(self, place: tuple[int, bool], number: int, parts: dict[str, np.ndarray]) -> None:
        forms = {name: (each.dtype, each.shape) for name, each in parts.items()}
        with self._lock, writing((self._folder or Path()) / "the frames' events"):
            self._pieces.setdefault(place, []).append(_Piece(number, self._file.tell(), forms))
            for each in parts.values():
                self._file.write(each.reshape(-1).view(np.uint8).data)

    def rows(self, frame: int) -> int:
        """Give the number of rows of a frame's prompts."""
        return sum(piece.arrays["ends"][1][-1] for piece in self._pieces.get((frame, False), ()))

    def chunks(self, frame: int, delayed: bool) -> Iterator[EventChunk]:
        """Give a frame's prompts or delayeds in the list's order, once all have been added."""
        kind = EventChunk if self._layout.crystals else KeyChunk
        for piece in sorted(self._pieces.get((frame, delayed), ()), key=lambda each: each.number):
            arrays = {name: np.empty(shape, dtype) for name, (dtype, shape) in piece.arrays.items()}
            with self._lock:
                self._file.seek(piece.offset)
                for each in arrays.values():
                    self._file.readinto(each.reshape(-1).view(np.uint8).data)
            yield kind(
                arrays["ends"], delayed, None, arrays.get("tof_ps"), None, arrays.get("count")
            )
