"""Takes the events of one time frame from any readers, and counts them in their sinks."""

import math
import threading
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.threads import run_parts
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.acceptance import Acceptance
from sdprecon.datasets.events.chunks import EventChunk, Unread
from sdprecon.datasets.events.differences import Differences
from sdprecon.datasets.events.periods import (
    Coverage,
    found_coverage,
    shared,
    stated_coverage,
    text_of,
)
from sdprecon.datasets.events.sinks import EventList, Histogram
from sdprecon.datasets.events.spool import Spool
from sdprecon.datasets.events.tally import Tally, left_out_doubts, misfits
from sdprecon.datasets.readers.base import EventReader, Wanted
from sdprecon.errors import InputError, naming
from sdprecon.geometry.layout import Layout
from sdprecon.system.progress import progress_bar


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
    frames_s: Sequence[Sequence[Times]] = ()
    """The `spans_s` of each frame. One in which the scanner was not counting has none."""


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


def count_events(
    readers: Sequence[EventReader],
    wanted: Wanted,
    acquisition: Sequence[Times],
    is_rate: bool,
    threads: int,
    doubts: list[str],
    spool: Spool | None = None,
) -> Counted:
    """Read the files as one list, and keep what lies within the frame and any `acquisition`.

    A reader whose key is "delayeds" gives only those. `doubts` is told of all that is left out.
    With a `spool`, this keeps what lies in any of its frames, and also sorts that into the spool.
    """
    layout = wanted.layout
    frames = spool.frames if spool else [wanted.frame_s] if wanted.frame_s else []
    sink = EventList if layout.crystals else Histogram
    sinks = {False: sink(layout), True: sink(replace(layout, tof=None))}
    for frame in frames if acquisition else ():
        if not shared([(acquisition[0][0], acquisition[-1][1])], [frame]):
            raise InputError(f"input.frame_s: {text_of(frame)} lies outside input.acquisition_s")
    with naming("events"):
        tallies = {
            each: Tally(each.files()[-1].name, bool(each.tagged_spans_s(doubts)))
            for each in readers
            if each.key == "events"
        }
    files = [tally.file_times(each.tagged_spans_s([])) for each, tally in tallies.items()]
    if spool and all(files) and not acquisition:  # refused before the long reading
        with naming("events"):
            found_coverage([*filter(None, files)], True, is_rate, []).within(frames[-1], [])
    periods, differences, lock = _merged(frames), Differences(), threading.Lock()
    chunks = enumerate(source := _chunks(readers, wanted, tallies, differences, doubts))
    acceptance = Acceptance(layout, wanted.scanner)

    def count(number: int, chunk: EventChunk) -> _Totals:
        framed = _within(chunk, periods or None)
        taken = _within(framed, acquisition or None)
        detected = taken.in_crystals(layout)
        accepted = acceptance.accepted(detected) if chunk.from_singles else detected
        located = accepted.located(layout)
        sinks[chunk.delayed].add(number, spool.add(number, located) if spool else located)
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
        if spool and not coverage.is_certain:
            coverage = coverage.from_first(frames[0][0], doubts)
        frames_s = [_frame_spans(coverage, tagged, each, bool(spool), doubts) for each in frames]
    spans = _merged([span for each in frames_s for span in each]) if frames else coverage.whole()
    name = next((tally.name for tally in tallies.values()), "")
    doubts += left_out_doubts(prompt.taken, prompt.framed, "input.acquisition_s")
    doubts += _strays(name, prompt, layout)
    if wanted.delayeds:
        doubts += _unaccepted(name, prompt, delayed, layout)
    if not layout.crystals:
        doubts += misfits(
            [*tallies.values()],
            bool(differences.longest_ps),
            layout,
            prompt.accepted,
            sinks[False].total,
        )
    delayeds = sinks[True].finish(threads) if delayed.chunks else None
    z_mm = [z for tally in tallies.values() for z in tally.z_mm]
    return Counted(
        sinks[False].finish(threads) if tallies else None,
        delayeds,
        spans or (frames if coverage.spans_s else ()),
        coverage.start_s,
        differences.window_ps(doubts if layout.tof else []),
        float(np.ptp(z_mm)) if z_mm else 0.0,
        frames_s,
    )


def _merged(spans: Sequence[Times]) -> list[Times]:
    """Periods in order, with those that meet made one."""
    merged: list[Times] = []
    for start, end in spans:
        merged.append((merged.pop()[0] if merged and merged[-1][1] == start else start, end))
    return merged


def _frame_spans(
    coverage: Coverage,
    tagged: Sequence[EventReader],
    frame: Times,
    of_several: bool,
    doubts: list[str],
) -> list[Times]:
    """The periods of counting in a frame. The last of several may come after the last event."""
    ended = of_several and not coverage.is_certain and frame[0] >= coverage.spans_s[-1][1]
    if ended or not coverage.spans_s or not (spans := coverage.within(frame, doubts)):
        return []
    if not tagged:
        return spans
    if not (ticks := [*filter(None, (each.ticks_s(frame) for each in tagged))]):
        raise InputError(f"frame_s {text_of(frame)} holds no time tag or block of {coverage.name}")
    return shared(coverage.spans_s, [(min(ticks)[0], max(end for _, end in ticks))])


def _chunks(
    readers: Sequence[EventReader],
    wanted: Wanted,
    tallies: dict[Any, Tally],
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
                    doubts.append(_untimed(reader, chunk, wanted.in_frames))
                if isinstance(chunk, Unread):
                    if not chunk.delayed:
                        tallies[reader].add(chunk)
                    yield EventChunk(np.zeros((2, 0), np.int32), chunk.delayed)
                    continue
                if wanted.scanner.reverse_z and reader.has_own_axes:
                    chunk = chunk.reversed_z(wanted.layout)
                if not chunk.delayed:
                    tallies[reader].add(chunk)
                if not chunk.delayed and chunk.tof_ps is not None:
                    differences.add(chunk.tof_ps)
                yield chunk


def _untimed(reader: EventReader, chunk: EventChunk, in_frames: bool) -> str:
    if in_frames or not chunk.delayed:
        raise InputError(f"{reader.path}: has no times, which frame_s needs")
    return f"{reader.path.name}: the delayeds have no times, so all are taken as the frame's own"


def _within(chunk: EventChunk, spans: Sequence[Times] | None) -> EventChunk:
    if spans is None or chunk.time_s is None or not len(chunk):
        return chunk
    first, last = chunk.time_s.min(), chunk.time_s.max()
    if any(start <= first and last < end for start, end in spans):
        return chunk
    return chunk.chosen(np.searchsorted(np.ravel(spans), chunk.time_s, "right") % 2 == 1)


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
