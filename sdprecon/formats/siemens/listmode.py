"""Reads the words of a 32-bit PETLINK list, and finds the part of it that a time frame covers.

The top bits of a little-endian word say what it is: 01 a prompt and 00 a delayed, each with a bin
address in the other 30 bits, 100 a time in ms, and 0xC4 the bed's position. An event has the time
of the last time tag before it, and those before the first have that tag's time.
"""

import bisect
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.siemens.addresses import address_limits
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import STILL_MM
from sdprecon.formats.siemens.word_kernels import TIME_BITS, TIME_TAG, split_words
from sdprecon.geometry.layout import Layout

PIECE_WORDS = 2**17
_FIRST_LOOK, _LONGEST_LOOK = 2**12, 2**20  # words that are searched for a time tag at once
_PROBES = 64
_LEAST_PAUSE_MS = 50
_BED_TAG, _BED_LOOK = 0xC4, 2**16  # words at each end of a list that are searched for it
_MOST_BEYOND = 0.01  # of the events; more than this is no glitch
_FORMAT = "%LM event and tag words format (bits)"


class Events(NamedTuple):
    """The uint32 bin addresses of some prompts or delayeds, and their times if there are tags."""

    delayed: bool
    addresses: np.ndarray
    time_s: np.ndarray | None


class ListFile:
    """A list of `words` words. What its header says of its length is checked but not trusted.

    Its time tags are read as counted from `zero_ms`.
    """

    def __init__(self, raw: RawFile, zero_ms: int = 0) -> None:
        self._zero_ms, self._pauses_ms = zero_ms, set[tuple[int, int]]()
        self._tags_read: dict[tuple[int, int], np.ndarray] = {}
        header = self.header = raw.header
        if (bits := header.integer(_FORMAT)) != 32:
            header.refuse(_FORMAT, f"only 32-bit lists are read; convert this {bits}-bit one first")
        payload, offset = raw.payload(), header.integer("data offset in bytes", least=0, default=0)
        self.path, self._data = payload.path, payload.numbers(np.dtype("<u4"), offset)
        self.words, rest = divmod(payload.size - offset, 4)
        if self.words <= 0:
            raise InputError(f"{self.path}: holds no list-mode words")
        if rest:
            raise InputError(
                f"{self.path}: is truncated: its {payload.size - offset:,} bytes of list mode end "
                "in the middle of a 4-byte word"
            )
        self._tick_ms = header.integer("%timing tagwords interval (msec)", least=0, default=1) or 1

    def events(
        self, stored: Layout, frame_s: tuple[float, float] | None, doubts: list[str]
    ) -> Iterator[Events]:
        """Give the events of the list or of one frame, a piece at a time.

        Those whose address lies beyond the `stored` layout are left out, and counted in `doubts`.
        """
        words, (time_s, _) = self.between(frame_s) if self.times_s else (range(self.words), (0, 0))
        limits, seen, beyond = address_limits(stored), 0, 0
        for start in words[::PIECE_WORDS]:
            piece = self.read(start, min(start + PIECE_WORDS, words.stop))
            tags = self._tags_read[start, start + len(piece)] = _time_and_singles(piece)
            self._note_pauses(np.append(round(1000 * time_s), _tags_ms(tags)))
            addresses, times = np.empty((2, len(piece)), np.uint32), np.empty((2, len(piece)))
            *counts, bad, time_s = split_words(piece, float(time_s), limits, addresses, times)
            seen, beyond = seen + sum(counts) + bad, beyond + bad
            for row, count in enumerate(counts):
                own_s = times[row, :count] if self.times_s else None
                yield Events(row == 0, addresses[row, :count], own_s)
        cause = f"{beyond:,} events have addresses beyond the sinogram of its header"
        if beyond > _MOST_BEYOND * seen:
            raise InputError(f"{self.path}: {cause}; it is damaged, or the header is another's")
        if beyond:
            doubts.append(f"{self.path.name}: {cause}")

    def tags(self, words: range) -> Iterator[np.ndarray]:
        """Give the tags of time and of singles among some words. `events` spares reading again."""
        at, end = words.start, (words.stop, words.stop)
        for start, stop in [*sorted(self._tags_read), end]:
            if at <= start and stop <= words.stop:
                for first in range(at, start, PIECE_WORDS):
                    yield _time_and_singles(self.read(first, min(first + PIECE_WORDS, start)))
                yield self._tags_read.get((start, stop), np.zeros(0, np.uint32))
                at = stop

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the words from `start` up to `stop`, as uint32."""
        words = self._data.read(start, stop - start).astype(np.uint32, copy=False)
        if self._zero_ms:
            words, least = words.copy(), (TIME_TAG << TIME_BITS) + self._zero_ms
            tags = _is_tag(words)
            words[tags] = np.maximum(words[tags], least) - self._zero_ms
        return words

    @cached_property
    def times_s(self) -> tuple[float, float] | None:
        """When the list begins and ends, or None if it has no time tags."""
        first = self._tag_from(0)[1]
        if math.isinf(first):
            return None
        return first / 1000, (self._tag_before(self.words) + self._tick_ms) / 1000

    def spans_s(self) -> list[tuple[float, float]]:
        """Give `times_s` without the pauses, or missing tags, that have been met so far."""
        if self.times_s is None:
            return []
        first, last = self.times_s
        edges = [first]
        for start, end in np.reshape(sorted(self._pauses_ms), (-1, 2)) / 1000:
            if edges[-1] < start and end < last:  # unless the tags do not rise
                edges += [float(start), float(end)]
        return list(zip(edges[::2], [*edges[1::2], last], strict=True))

    def _note_pauses(self, tags_ms: np.ndarray) -> None:
        for at in np.flatnonzero(np.diff(tags_ms) > max(_LEAST_PAUSE_MS, 10 * self._step_ms)):
            self._pauses_ms.add((int(tags_ms[at]) + self._step_ms, int(tags_ms[at + 1])))

    @cached_property
    def _step_ms(self) -> int:
        """The usual time between two tags, which not every header states."""
        steps = np.diff(_tags_ms(self.read(0, min(_LONGEST_LOOK // 4, self.words))))
        return max(self._tick_ms, int(np.median(steps)) if len(steps) else 0)

    @cached_property
    def _bed_travel_mm(self) -> float:
        """How far apart the bed tags at the two ends of the list are."""
        size = min(_BED_LOOK, self.words)
        words = np.concatenate([self.read(at, at + size) for at in (0, self.words - size)])
        # The low 20 bits are in 0.01 mm, and signed.
        places = (words[words >> 24 == _BED_TAG] << 12).view(np.int32) >> 12
        return float(np.ptp(places)) / 100 if len(places) else 0.0

    def doubts(self) -> list[str]:
        """Say where the list is not what its header says: of another length, or of a moving bed."""
        moved = (
            f"{self.path.name}: by its tags the bed moved {self._bed_travel_mm:.0f} mm, which is "
            "not modelled and smears the image along z; frame_s can take a part without motion"
        )
        return self._length_doubts() + ([moved] if self._bed_travel_mm > STILL_MM else [])

    def _length_doubts(self) -> list[str]:
        words = self.header.number("%total listmode word counts", default=0.0)
        seconds = self.header.number("image duration (sec)", default=0.0)
        held = self.times_s[1] - self.times_s[0] if self.times_s else 0
        if words in (0, self.words) and (not seconds or abs(held - seconds) <= 1 + 0.01 * seconds):
            return []
        return [
            f"{self.header.path.name} states {words:,.0f} words and {seconds:g} s, but the list "
            f"has {self.words:,} words and {held:g} s; it may be cut short, and is read as it is"
        ]

    def between(self, frame_s: tuple[float, float] | None) -> tuple[range, tuple[float, float]]:
        """Give the words with start <= time < end, and the times that these really cover.

        The list must have time tags. They rise, so only a few short parts of it are read.
        """
        assert self.times_s is not None
        if frame_s is None:
            return range(self.words), self.times_s
        places = [self.words * probe // _PROBES for probe in range(_PROBES)]
        probes = [self._tag_from(place)[1] for place in places]
        if probes != sorted(probes):
            raise InputError(f"{self.path}: its time tags do not rise, so it has no time frames")
        (first, began), (last, ended) = (self._first_at(time) for time in frame_s)
        for place, ms in ((first, began), (last, ended)):
            if place < self.words:
                self._note_pauses(np.array([min(self._tag_before(place), ms), ms]))
        began, ended = (min(ms / 1000, self.times_s[1]) for ms in (began, ended))
        first, last = (
            0 if at <= self.times_s[0] else n for n, at in ((first, began), (last, ended))
        )
        return range(first, last), (began, ended)

    def _first_at(self, seconds: float) -> tuple[int, float]:
        ms = round(seconds * 1000, 6)
        return self._tag_from(
            bisect.bisect_left(range(self.words), ms, key=lambda at: self._tag_from(at)[1])
        )

    def _tag_before(self, stop: int) -> float:
        """The time in ms of the last time tag before a place, or else infinity."""
        size = _FIRST_LOOK
        while stop > 0:
            if len(tags_ms := _tags_ms(self.read(max(stop - size, 0), stop))):
                return int(tags_ms[-1])
            stop, size = stop - size, min(2 * size, _LONGEST_LOOK)
        return math.inf

    def _tag_from(self, start: int) -> tuple[int, float]:
        """The place and the time in ms of the next time tag, or else the end and infinity."""
        size = _FIRST_LOOK
        while start < self.words:
            words = self.read(start, min(start + size, self.words))
            if len(found := np.flatnonzero(_is_tag(words))):
                return start + int(found[0]), int(words[found[0]]) % 2**TIME_BITS
            start, size = start + size, min(2 * size, _LONGEST_LOOK)
        return self.words, math.inf


def _is_tag(words: np.ndarray) -> np.ndarray:
    """As signed numbers, the time tags are the lowest of all words."""
    return words.view(np.int32) < ((TIME_TAG + 1) << TIME_BITS) - 2**32


def _time_and_singles(words: np.ndarray) -> np.ndarray:
    """The tags of singles come next above those of time."""
    return words[words.view(np.int32) < ((TIME_TAG + 2) << TIME_BITS) - 2**32]


def _tags_ms(words: np.ndarray) -> np.ndarray:
    return words[_is_tag(words)].astype(np.int64) % 2**TIME_BITS
