"""The reader of an array with a row for each event, whose columns may come in any order."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from sdprecon.config.events import (
    COLUMNS,
    COORDINATES,
    CRYSTALS,
    DETECTORS,
    SKIP,
    TICKS_PER_S,
    checked_columns,
    column_named,
)
from sdprecon.config.scanner import TofSection
from sdprecon.datasets.events.chunks import CHUNK, EventChunk, PositionChunk
from sdprecon.datasets.events.differences import unit_doubts
from sdprecon.datasets.readers.base import PEEK, EventReader, Wanted
from sdprecon.errors import InputError, naming, quoted, suggestion
from sdprecon.formats.arrays import StoredArray
from sdprecon.geometry.detectors import crystal_positions
from sdprecon.geometry.layout import Layout

_WORDS = {"tof_ps": "the time difference", "tof_bin": "TOF bin"}
_WORDS |= {name: f"{name[:-1]} {name[-1]}" for name in (*CRYSTALS, *DETECTORS)}
_BOUNDS = {
    "tof_ps": (1e6, "no number of ps below a microsecond"),
    **dict.fromkeys(COORDINATES, (1e6, "no number of mm below a kilometre")),
    **{name: (1e12 * ticks, "no time") for name, ticks in TICKS_PER_S.items()},
}
_MOST_COUNTS = 2**24  # of a row; float32 holds no more exactly
_SAMPLE = 5000  # rows that show the unit of the time differences
_JITTER_S = 1e-3  # a scanner's own list may be out of order by less than this


class EventArray(EventReader):
    """Rows in any format of arrays."""

    kind = "an array of events"
    has_own_axes = True

    @cached_property
    def _stored(self) -> StoredArray:
        if self.source.file is None or self.source.axes:
            raise InputError(
                f"input.{self.key}: expected a file with a row for each event, and no axes"
            )
        with naming(self.key):
            return self.source.open((-1, len(self._stated)) if self._stated else None)

    @property
    def _stated(self) -> tuple[str, ...] | None:
        return getattr(self.source, "columns", None)

    @property
    def has_times(self) -> bool:
        return any(
            column_named(word) in TICKS_PER_S for word in self._stated or self._stored.heading
        )

    def files(self) -> tuple[Path, ...]:
        return *self._stored.companions, self._stored.path

    def end_times_s(self) -> np.ndarray:
        stored = self._stored
        names = [column_named(word) for word in self._stated or stored.heading]
        name = next((name for name in TICKS_PER_S if name in names), None)
        if name is None or stored.shape[1:] != (len(names),):
            return np.zeros(0)
        with naming(stored.path):
            starts = {0, max(stored.shape[0] - PEEK, 0)}
            rows = {at: stored.read((slice(at, at + PEEK), slice(None))) for at in starts}
            times = [
                _checked(part[:, names.index(name)], name, None, at) for at, part in rows.items()
            ]
        return np.concatenate(times) / TICKS_PER_S[name]

    def chunks(self, wanted: Wanted, doubts: list[str]) -> Iterator[EventChunk]:
        stored, delayed = self._stored, not wanted.prompts
        tof, latest = wanted.layout.tof if not delayed else None, -np.inf
        samples, stride = [], stored.shape[0] // _SAMPLE + 1
        with naming(stored.path):
            names = self._columns(wanted, bool(tof), doubts)
            for start in range(0, stored.shape[0], CHUNK):
                rows = stored.read((slice(start, start + CHUNK), slice(None)))
                chunk = chunk_of_rows(rows, names, wanted, start)
                if chunk.time_s is not None and latest < np.inf:
                    latest = self._follow_times(chunk.time_s, latest, start, doubts)
                samples.append(rows[::stride].copy())
                yield chunk
            if tof and "tof_ps" in names and samples:
                found = _tof_doubts(np.vstack(samples), names, wanted, tof.fwhm_ps)
                doubts += [f"{self.path.name}: {doubt}" for doubt in found]

    def _follow_times(
        self, time_s: np.ndarray, latest: float, start: int, doubts: list[str]
    ) -> float:
        """Doubt a time that steps back. Give the latest so far, or infinity once that is done."""
        before = np.maximum(np.maximum.accumulate(time_s), latest)
        if not (back := time_s < before - _JITTER_S).any():
            return float(before[-1])
        row = int(back.argmax())
        doubts.append(
            f"{self.path.name}: the times are out of order: event {start + row} (counted from 0) "
            f"is at {time_s[row]:g} s, after one at {before[row]:g} s. Each event goes by its own "
            "time, so the frames and the duration are wrong if the clock was reset or overflowed"
        )
        return np.inf

    def _columns(self, wanted: Wanted, tof: bool, doubts: list[str]) -> tuple[str, ...]:
        """The stated names, or else the heading's, or else those of the usual order."""
        shape, heading = self._stored.shape, self._stored.heading
        known = [column_named(word) for word in heading]
        usual = (*CRYSTALS, "tof_ps") if wanted.layout.crystals else (*DETECTORS, "tof_bin")
        width = shape[1] if len(shape) == 2 else 0
        names = self._stated
        if names is None and heading and all(known):
            names = checked_columns(heading)
        elif names is None and any(a not in (None, b) for a, b in zip(known, usual, strict=False)):
            names = checked_columns(heading)  # it refuses the word that is unknown
        elif names is None and wanted.columns and len(wanted.columns) == width:
            names = wanted.columns
        if names is not None:
            if len(names) != width:
                raise InputError(f"shape {shape}, but {len(names)} columns are named")
            if tof and not {"tof_ps", "tof_bin"} & set(names):
                raise InputError("scanner.tof needs the column tof_ps or tof_bin")
            return names
        if width != len(usual) and (tof or width != len(usual) - 1):
            if any(known) and width > len(usual):
                checked_columns(heading)
            row = ", ".join(_WORDS[name] for name in usual[:-1])
            last = " and the time difference in ps" if wanted.layout.crystals else ", TOF bin"
            raise InputError(
                f"shape {shape}; expected a row of {row}{last if tof else ''} for each event, or "
                "`columns` to name what it holds"
            )
        self._doubt_unnamed(usual[:width], wanted, doubts)
        return usual[:width]

    def _doubt_unnamed(self, names: tuple[str, ...], wanted: Wanted, doubts: list[str]) -> None:
        words, name = self._stored.heading, self.path.name
        if unknown := [word for word in words if not column_named(word)]:
            doubts.append(
                f"{name}: {quoted(unknown[-1])} is not the name of a column, so they are read as "
                f"{', '.join(names)}{suggestion(unknown[-1], COLUMNS)}"
            )
        if names[-1].startswith("tof") and not wanted.layout.tof:
            place = "third" if len(names) == 3 else "fifth"
            doubts.append(
                f"{name}: the {place} column is not used, since the scanner has no tof. Say what "
                f"it holds, as in input.{self.key}.columns: [{', '.join(names[:-1])}, count]; it "
                f"may also be {names[-1]}, time_s or {SKIP}"
            )


def chunk_of_rows(
    rows: np.ndarray, names: tuple[str, ...], wanted: Wanted, start: int = 0
) -> EventChunk:
    """Check the rows from number `start` on, whose columns have these names, and give them."""
    layout, delayed = wanted.layout, not wanted.prompts
    used = [name for name in names if name != SKIP]
    if delayed or not layout.tof:
        used = [name for name in used if not name.startswith("tof")]
    ranges = _ranges(used, wanted)
    values = {
        name: _checked(rows[:, names.index(name)], name, ranges.get(name), start) for name in used
    }
    time_s = next(
        (values[name] / ticks for name, ticks in TICKS_PER_S.items() if name in used), None
    )
    tof_ps, tof_bin = values.get("tof_ps"), values.get("tof_bin")
    if tof_bin is not None and layout.crystals:
        tof_ps, tof_bin = tof_bin * _bin_ps(wanted), None
    elif tof_bin is not None:
        tof_bin = (tof_bin - ranges["tof_bin"][0]) // wanted.scanner.tof_mashing
    rest = delayed, time_s, tof_ps, tof_bin, values.get("count")
    if "x1" in values:
        return PositionChunk(np.stack([values[n] for n in COORDINATES]).reshape(2, 3, -1), *rest)
    if "ring1" in values:
        for end in "12":
            ring, detector = values[f"ring{end}"], values[f"detector{end}"]
            values[f"crystal{end}"] = ring * layout.scanner.detectors + detector
    return EventChunk(np.stack([values[name] for name in CRYSTALS]), *rest)


def _tof_doubts(
    rows: np.ndarray, names: tuple[str, ...], wanted: Wanted, fwhm_ps: float
) -> list[str]:
    sample, layout = chunk_of_rows(rows, names, wanted), wanted.layout
    assert sample.tof_ps is not None
    ends_mm = sample.ends
    if layout.crystals and ends_mm.ndim == 2:
        ends_mm = layout.crystals.centres[ends_mm].swapaxes(1, 2)
    elif ends_mm.ndim == 2:
        ends_mm = crystal_positions(layout.scanner, ends_mm)
    return unit_doubts(sample.tof_ps, ends_mm, fwhm_ps)


def _ranges(names: list[str], wanted: Wanted) -> dict[str, tuple[int, int]]:
    """The least and the greatest value of each column of whole numbers."""
    layout, scanner = wanted.layout, wanted.layout.scanner
    if layout.crystals and "ring1" in names:
        raise InputError("a table of crystals has no rings; give crystal1 and crystal2")
    ranges = dict.fromkeys(CRYSTALS, (0, _crystal_count(layout) - 1))
    ranges |= dict.fromkeys(("ring1", "ring2"), (0, scanner.rings - 1))
    ranges |= dict.fromkeys(("detector1", "detector2"), (0, scanner.detectors - 1))
    bins = 2**17
    if "tof_bin" in names and layout.tof and not layout.crystals:
        with naming("scanner"):
            wanted.scanner.layout()  # numbers of bins mean nothing unless the bins are stated
        bins = layout.tof.bins * wanted.scanner.tof_mashing
    return ranges | {"tof_bin": (-(bins // 2), (bins - 1) // 2), "count": (0, _MOST_COUNTS)}


def _crystal_count(layout: Layout) -> int:
    return len(layout.crystals or ()) or layout.scanner.rings * layout.scanner.detectors


def _bin_ps(wanted: Wanted) -> float:
    if not (isinstance(tof := wanted.scanner.tof, TofSection) and tof.bin_ps):
        raise InputError("the column tof_bin needs scanner.tof.bin_ps")
    return tof.bin_ps


def _checked(column: np.ndarray, name: str, ends: tuple[int, int] | None, start: int) -> np.ndarray:
    """The column as int32 if it has `ends`, and otherwise as float64."""
    with np.errstate(invalid="ignore"):  # a signalling NaN warns when it is copied
        values = np.ascontiguousarray(column, None if ends else float)
        if ends:
            good, cause = (
                (values >= ends[0]) & (values <= ends[1]),
                "not a whole number from {} to {}",
            )
            if values.dtype.kind == "f":
                good &= values == np.floor(values)
        else:
            good, cause = np.abs(values) < _BOUNDS[name][0], _BOUNDS[name][1]
    if not good.all():
        row = int(good.argmin())
        raise InputError(
            f"event {start + row} (counted from 0): {_WORDS.get(name, name)} is "
            f"{values[row]:.15g}, which is {cause.format(*ends or ())}"
        )
    return values.astype(np.int32) if ends else values
