"""Takes the events of one time frame from any readers, and counts them in their sinks."""

import math
import threading
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.threads import run_parts
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.acceptance import Acceptance
from sdprecon.datasets.events.chunks import EventChunk, PositionChunk, near_ring
from sdprecon.datasets.events.differences import Differences
from sdprecon.datasets.events.periods import (
    Coverage,
    FileTimes,
    found_coverage,
    shared,
    stated_coverage,
    text_of,
)
from sdprecon.datasets.events.sinks import EventList, Histogram
from sdprecon.datasets.events.timeline import Timeline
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
    """When they were counted, on the events' clock, as far as that is known."""
    start_s: float = 0.0
    """When the whole scan began, on that clock."""
    window_ps: float = 0.0
    """Half of the coincidence window, as the prompts' time differences show it."""
    length_mm: float = 0.0
    """How far along z the photons were detected, if the events are positions."""


class _Totals(NamedTuple):
    """The number of `chunks`, and of their events that are left after each step."""

    chunks: int
    framed: int
    taken: int
    """In the acquisition too."""
    detected: int
    """With both photons in crystals."""
    accepted: int
    """Without the pairs of singles that are not in coincidence."""
    at_origin: int
    """Those that were taken, and have a photon at (0, 0, 0)."""


@dataclass
class _Tally:
    """What has been seen of one file's prompts, in the frame or not."""

    name: str
    tagged: bool
    """Whether the file has time tags, so that its events need not show when it was counted."""
    events: int = 0
    timeline: Timeline = field(default_factory=Timeline)
    z_mm: list[float] = field(default_factory=list)
    radii_mm: list[tuple[float, int]] = field(default_factory=list)
    """The mean radius of each chunk, with its number of events."""

    def add(self, chunk: EventChunk) -> None:
        self.events += len(chunk)
        if chunk.time_s is not None and not self.tagged:
            self.timeline.add(chunk.time_s)
        if isinstance(chunk, PositionChunk):
            self._add_positions(chunk.ends)

    def _add_positions(self, ends_mm: np.ndarray) -> None:
        """Strays are told by the photons' own usual radius, since the scanner's may be wrong."""
        sample = ends_mm[..., :_SAMPLE]
        radii_mm = np.sqrt(sample[:, 0] ** 2 + sample[:, 1] ** 2)
        if not radii_mm.any():
            return
        usual_mm = float(np.quantile(radii_mm[radii_mm > 0], 0.5, method="lower"))
        z, near = ends_mm[:, 2], near_ring(sample, usual_mm)
        self.radii_mm.append((radii_mm[near].mean(), ends_mm.shape[-1]))
        if not near.all():
            z = z[near_ring(ends_mm, usual_mm)]
        self.z_mm += [z.min(), z.max()]

    def file_times(self, tagged_s: Sequence[Times]) -> FileTimes | None:
        if tagged_s:
            return FileTimes(self.name, tagged_s)
        if not (spans := self.timeline.spans_s()):
            return None
        # A silence of 20 mean intervals means that the list has ended.
        counted_s = sum(end - start for start, end in spans)
        return FileTimes(self.name, spans, 20 * counted_s / self.timeline.events)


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
    if acquisition and frame and not shared([(acquisition[0][0], acquisition[-1][1])], [frame]):
        raise InputError(f"input.frame_s: {text_of(frame)} lies outside input.acquisition_s")
    with naming("events"):
        tallies = {
            each: _Tally(each.files()[-1].name, bool(each.tagged_spans_s(doubts)))
            for each in readers
            if each.key == "events"
        }
    differences, lock = Differences(), threading.Lock()
    chunks = enumerate(source := _chunks(readers, wanted, tallies, differences, doubts))
    acceptance = Acceptance(layout, wanted.scanner)

    def count(number: int, chunk: EventChunk) -> _Totals:
        framed = _within(chunk, [frame] if frame else None)
        taken = _within(framed, acquisition or None)
        detected = taken.in_crystals(layout)
        accepted = acceptance.accepted(detected) if chunk.from_singles else detected
        sinks[chunk.delayed].add(number, accepted.located(layout))
        at_origin = taken.at_origin() if len(detected) < len(taken) else 0
        return _Totals(1, framed.total, taken.total, detected.total, accepted.total, at_origin)

    def work(_: int) -> np.ndarray:
        """Give the `_Totals` of the prompts and of the delayeds."""
        totals = np.zeros((2, len(_Totals._fields)), np.int64)
        try:
            while True:
                with lock:  # one thread reads while the others count
                    number, chunk = next(chunks, (0, None))
                    advance()
                if chunk is None:
                    return totals
                totals[int(chunk.delayed)] += count(number, chunk)
        finally:
            with lock:  # after an error, the other threads stop too
                source.close()

    with progress_bar("events", None) as advance:
        prompt, delayed = map(_Totals._make, np.sum(run_parts(threads, work), axis=0).tolist())
    files = [tally.file_times(each.tagged_spans_s([])) for each, tally in tallies.items()]
    tagged = [each for each, tally in tallies.items() if tally.tagged]
    with naming("events"):
        if acquisition:
            coverage = stated_coverage(acquisition, [*filter(None, files)], doubts)
        else:
            coverage = found_coverage([*filter(None, files)], bool(tagged), is_rate, doubts)
        spans = _frame_spans(coverage, tagged, frame, doubts) if frame else coverage.whole()
    name = next((tally.name for tally in tallies.values()), "")
    doubts += left_out_doubts(prompt.taken, prompt.framed, "input.acquisition_s")
    doubts += _strays(name, prompt, layout)
    if wanted.delayeds:
        doubts += _unaccepted(name, prompt, delayed, layout)
    if not layout.crystals:
        doubts += _misfits([*tallies.values()], differences, layout, prompt, sinks[False].total)
    delayeds = sinks[True].finish(threads) if delayed.chunks else None
    z_mm = [z for tally in tallies.values() for z in tally.z_mm]
    return Counted(
        sinks[False].finish(threads) if tallies else None,
        delayeds,
        spans,
        coverage.start_s,
        differences.window_ps(doubts if layout.tof else []),
        float(np.ptp(z_mm)) if z_mm else 0.0,
    )


def _frame_spans(
    coverage: Coverage, tagged: Sequence[EventReader], frame: Times, doubts: list[str]
) -> list[Times]:
    """A frame in which nothing was counted keeps its own times, and has no events."""
    if not coverage.spans_s:
        return []
    if not (spans := coverage.within(frame, doubts)):
        return [frame]
    if not tagged:
        return spans
    if not (ticks := [*filter(None, (each.ticks_s(frame) for each in tagged))]):
        raise InputError(f"frame_s {text_of(frame)} holds no time tag or block of {coverage.name}")
    return shared(coverage.spans_s, [(min(ticks)[0], max(end for _, end in ticks))])


def _chunks(
    readers: Sequence[EventReader],
    wanted: Wanted,
    tallies: dict[Any, _Tally],
    differences: Differences,
    doubts: list[str],
) -> Generator[EventChunk]:
    named = [(each.path, each.source.variable or each.source.key) for each in readers]
    wanted = wanted._replace(variables={(path.resolve(), name) for path, name in named if name})
    for key in dict.fromkeys(each.key for each in readers):
        files = [each for each in readers if each.key == key]
        asked = wanted if key == "events" else wanted._replace(prompts=False, delayeds=True)
        with naming(key):
            for number, chunk in type(files[0]).chunks_of_list(files, asked, doubts):
                if not len(chunk) or not (asked.delayeds if chunk.delayed else asked.prompts):
                    continue
                reader = files[number]
                if wanted.frame_s and chunk.time_s is None:
                    doubts.append(_untimed(reader, chunk))
                if wanted.scanner.reverse_z and reader.has_own_axes:
                    chunk = chunk.reversed_z(wanted.layout)
                if not chunk.delayed:
                    tallies[reader].add(chunk)
                if not chunk.delayed and chunk.tof_ps is not None:
                    differences.add(chunk.tof_ps)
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


def _strays(name: str, prompt: _Totals, layout: Layout) -> list[str]:
    """Say how many events have a photon in no crystal."""
    if not (strays := prompt.taken - prompt.detected):
        return []
    found = (
        f"{name}: {strays:,} of {prompt.accepted + strays:,} events have a photon far from every "
        "crystal, and are left out"
    )
    if prompt.at_origin:
        found += f"; in {prompt.at_origin:,} it is at (0, 0, 0), which stands for no crystal"
    if prompt.at_origin < strays:
        found += f"; is the {'table' if layout.crystals else 'radius'} that of this scanner?"
    return [found]


def _unaccepted(name: str, prompt: _Totals, delayed: _Totals, layout: Layout) -> list[str]:
    """Singles meet by chance in any two crystals, so only an excess over the delayeds is a loss."""
    prompts, delayeds = (each.detected - each.accepted for each in (prompt, delayed))
    if prompts - delayeds <= 5 * math.sqrt(prompts + delayeds):
        return []
    keys = "field_radius_mm, max_axial_difference_mm" if layout.crystals else "bins, segments"
    return [
        f"{name}: the singles also make about {prompts - delayeds:,} coincidences that are not "
        f"random outside the scanner's {keys} or sectors, and these are left out"
    ]


def _misfits(
    tallies: list[_Tally], differences: Differences, layout: Layout, prompt: _Totals, kept: int
) -> list[str]:
    """Say how many events the rings do not cover, and where positions do not fit them."""
    name, scanner = tallies[0].name if tallies else "", layout.scanner
    z_mm, events = [z for tally in tallies for z in tally.z_mm], sum(t.events for t in tallies)
    doubts, limits = [], ["the radial bins"]
    if z_mm:
        limits.insert(0, "the rings")
        radii_mm, weights = np.transpose([each for tally in tallies for each in tally.radii_mm])
        radius_mm = np.average(radii_mm, weights=weights)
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
    if layout.tof and differences.longest_ps:
        limits.append("the TOF bins")
    return doubts + left_out_doubts(kept, prompt.accepted, f"{', '.join(limits)} or the segments")
