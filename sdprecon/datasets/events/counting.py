"""Takes the events of one time frame from any readers, and counts them in their sinks."""

import threading
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.threads import run_parts
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk, PositionChunk
from sdprecon.datasets.events.periods import FileTimes, counted_spans, shared_spans
from sdprecon.datasets.events.sinks import EventList, Histogram
from sdprecon.datasets.readers.base import EventReader, Wanted
from sdprecon.errors import InputError, naming
from sdprecon.geometry.layout import Layout
from sdprecon.system.progress import progress_bar

_RADIUS_SLACK = 0.03
_ENOUGH_FOR_LENGTH = 5000
_SAMPLE = 2**14  # positions in a chunk that give its mean radius


class Counted(NamedTuple):
    """A frame's `prompts` and any `delayeds`: `Binned` for rings, and otherwise `Coincidences`."""

    prompts: Any
    delayeds: Any = None
    spans_s: Sequence[Times] = ()
    """When they were counted, as far as that is known."""
    window_ps: float = 0.0
    """The longest time difference among the prompts."""


@dataclass
class _Tally:
    """What has been seen of one file's prompts, in the frame or not."""

    name: str
    events: int = 0
    times_s: list[float] = field(default_factory=list)
    window_ps: float = 0.0
    z_mm: list[float] = field(default_factory=list)
    summed_radii_mm: float = 0.0

    def add(self, chunk: EventChunk) -> None:
        self.events += len(chunk)
        if chunk.time_s is not None:
            self.times_s += [float(chunk.time_s.min()), float(chunk.time_s.max())]
        if chunk.tof_ps is not None:
            self.window_ps = max(self.window_ps, float(np.abs(chunk.tof_ps).max()))
        if isinstance(chunk, PositionChunk):
            x, y, z = chunk.ends.swapaxes(0, 1)
            self.z_mm += [z.min(), z.max()]
            self.summed_radii_mm += len(chunk) * np.hypot(x[:, :_SAMPLE], y[:, :_SAMPLE]).mean()

    def file_times(self) -> FileTimes | None:
        if not self.times_s:
            return None
        first, last = min(self.times_s), max(self.times_s)
        # A silence of 20 mean intervals means that the list has ended.
        return FileTimes(self.name, (first, last), 20 * (last - first) / self.events)


def count_events(
    readers: Sequence[EventReader],
    wanted: Wanted,
    acquisition: Sequence[Times],
    is_rate: bool,
    threads: int,
    doubts: list[str],
) -> Counted:
    """Read the files as one list, and keep what lies within the frame and any `acquisition`.

    A reader whose key is "delayeds" gives only those. `doubts` is told of all that is left out.
    """
    layout, frame = wanted.layout, wanted.frame_s
    sink = EventList if layout.crystals else Histogram
    sinks = {False: sink(layout), True: sink(replace(layout, tof=None))}
    spans = shared_spans(acquisition, frame) if acquisition else [frame] if frame else None
    tallies = {each: _Tally(each.files()[-1].name) for each in readers if each.key == "events"}
    with naming("events"):
        clocks = [each.clock(frame, doubts) for each in tallies]
    chunks, lock = enumerate(source := _chunks(readers, wanted, tallies, doubts)), threading.Lock()

    def work(_: int) -> np.ndarray:
        """Give the prompts in the frame, those in the acquisition too and those in a crystal."""
        totals = np.zeros(4, np.int64)
        try:
            while True:
                with lock:  # one thread reads while the others count
                    number, chunk = next(chunks, (0, None))
                    advance()
                if chunk is None:
                    return totals
                framed = _within(chunk, [frame] if frame else None)
                taken = _within(framed, spans if acquisition else None)
                sinks[chunk.delayed].add(number, located := taken.located(layout))
                found = (
                    [0, 0, 0, 1] if chunk.delayed else [framed.total, taken.total, located.total, 0]
                )
                totals += found
        finally:
            with lock:  # after an error, the other threads stop too
                source.close()

    with progress_bar("events", None) as advance:
        framed, taken, located, any_delayeds = np.sum(run_parts(threads, work), axis=0)
    times = [
        FileTimes(tally.name, clock.whole_s, 0, clock) if clock else tally.file_times()
        for tally, clock in zip(tallies.values(), clocks, strict=True)
    ]
    with naming("events"):
        spans = spans if acquisition else counted_spans(times, frame, is_rate, doubts)
    doubts += left_out_doubts(taken, framed, "input.acquisition_s")
    doubts += _misfits([*tallies.values()], layout, taken, located, sinks[False].total)
    delayeds = sinks[True].finish(threads) if any_delayeds else None
    window_ps = max(tally.window_ps for tally in tallies.values()) if tallies else 0
    return Counted(
        sinks[False].finish(threads) if tallies else None, delayeds, spans or (), window_ps
    )


def _chunks(
    readers: Sequence[EventReader], wanted: Wanted, tallies: dict[Any, _Tally], doubts: list[str]
) -> Generator[EventChunk, None, None]:
    for reader in readers:
        tally = tallies.get(reader)
        asked = wanted if tally else wanted._replace(prompts=False, delayeds=True)
        with naming(reader.key):
            for chunk in filter(len, reader.chunks(asked, doubts)):
                if asked.delayeds if chunk.delayed else asked.prompts:
                    if wanted.frame_s and chunk.time_s is None:
                        doubts.append(_untimed(reader, chunk))
                    if tally and not chunk.delayed:
                        tally.add(chunk)
                    yield chunk


def _untimed(reader: EventReader, chunk: EventChunk) -> str:
    if not chunk.delayed:
        raise InputError(f"{reader.path}: has no times, which frame_s needs")
    return f"{reader.path.name}: the delayeds have no times, so all are taken as the frame's own"


def _within(chunk: EventChunk, spans: Sequence[Times] | None) -> EventChunk:
    if spans is None or chunk.time_s is None or not len(chunk):
        return chunk
    first, last = chunk.time_s.min(), chunk.time_s.max()
    if any(start <= first and last < end for start, end in spans):
        return chunk
    return chunk.chosen(np.searchsorted(np.ravel(spans), chunk.time_s, "right") % 2 == 1)


def left_out_doubts(kept: int, seen: int, limits: str) -> list[str]:
    """Say how many of the events that were `seen` lie outside `limits`, if any do."""
    lost = f"{seen - kept:,} of {seen:,} events lie outside {limits}, and are left out"
    return [lost] if kept < seen else []


def _misfits(
    tallies: list[_Tally], layout: Layout, taken: int, located: int, kept: int
) -> list[str]:
    """Say how many events the scanner does not cover, and where positions do not fit it."""
    name, scanner = tallies[0].name if tallies else "", layout.scanner
    if layout.crystals:
        far = (
            f"{name}: {taken - located:,} of {taken:,} events have a photon far from every "
            "crystal, and are left out; is the table that of this scanner?"
        )
        return [far] if located < taken else []
    z_mm, events = [z for tally in tallies for z in tally.z_mm], sum(t.events for t in tallies)
    doubts, limits = [], ["the radial bins"]
    if z_mm:
        limits.insert(0, "the rings")
        radius_mm = sum(tally.summed_radii_mm for tally in tallies) / events
        if abs(radius_mm / scanner.radius_mm - 1) > _RADIUS_SLACK:
            doubts.append(
                f"{name}: the photons were detected at a mean radius of {radius_mm:.4g} mm, but "
                f"scanner.radius_mm is {scanner.radius_mm:.4g}, so the image has the wrong size. "
                "If the scanner is no cylinder, give scanner.crystals"
            )
        half_mm, pitch_mm = scanner.rings * scanner.ring_pitch_mm / 2, scanner.ring_pitch_mm
        beyond_mm = -min(z_mm) - half_mm, max(z_mm) - half_mm
        unused = events >= _ENOUGH_FOR_LENGTH and min(beyond_mm) < -1.5 * pitch_mm
        if scanner.rings > 1 and (unused or max(beyond_mm) > pitch_mm / 2):
            doubts.append(
                f"{name}: the photons were detected from z = {min(z_mm):.4g} to {max(z_mm):.4g} "
                f"mm, but the scanner's length is from {-half_mm:.4g} to {half_mm:.4g} mm; "
                "check scanner.rings and ring_pitch_mm"
            )
    if layout.tof and any(tally.window_ps for tally in tallies):
        limits.append("the TOF bins")
    return doubts + left_out_doubts(kept, taken, f"{', '.join(limits)} or the segments")
