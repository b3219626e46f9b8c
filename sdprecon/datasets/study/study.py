"""Reads a list once for all its frames, and works out once what they share."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.randoms.frames import StudyRandoms
from sdprecon.corrections.scale import Times
from sdprecon.corrections.scatter import Scatter
from sdprecon.datasets.events.periods import text_of
from sdprecon.datasets.events.spool import Spool
from sdprecon.datasets.scale import timed
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.study import measurements
from sdprecon.datasets.terms.scatter import StudyScatter
from sdprecon.errors import InputError
from sdprecon.model.measurement import Measurement

_INSTEAD = {
    "randoms": "delayeds with times",
    "delayeds": "delayeds as events with times",
    "scatter": "scatter: estimate",
    "background": "delayeds with times, and scatter: estimate",
    "additive": "delayeds with times, and scatter: estimate",
}


class Frame(NamedTuple):
    """One time frame of a study."""

    times_s: Times
    """When it was counted, from the scan's start."""
    share: float
    """Its factors over the whole study's: its part of the time, after decay and dead time."""
    measurement: Measurement | None = None
    """None if it has no events."""
    scatter: Scatter | None = None


class Study:
    """The `frames` of a scan, which are on the events' clock. `whole` is the dataset of their sum.

    The events wait in memory, or in a temporary file in `folder`, until `close` is called.
    """

    def __init__(
        self, scan: Scan, frames: Sequence[Times], folder: Path | None, threads: int
    ) -> None:
        _check(scan, frames)
        self._threads, layout = threads, scan.geometry.layout
        self._spool = spool = Spool(scan.on_clock(frames), layout, folder)
        whole, frames_s, self._pair_randoms = scan.assembled(spool=spool)
        data, live = whole.measurement, scan.live_shares(frames_s)
        start_s, self._frames = whole.scale.clock_start_s, []
        for frame, spans_s, live_share in zip(spool.frames, frames_s, live, strict=True):
            scale = timed(whole.scale, spans_s or [frame], start_s)
            assert scale.times_s is not None
            share = live_share * scale.seconds / whole.scale.seconds if spans_s else 0.0
            self._frames.append(Frame(scale.times_s, share))

        randoms, self._scatter = data.background, None
        if (survival := scan.survival_for_scatter()) is not None:
            # The scatter is added to the background in place.
            randoms = randoms.copy() if isinstance(randoms, np.ndarray) else randoms
            self._scatter = StudyScatter(whole, survival, threads)
            whole = self._scatter.added_to_whole(whole, scan.input)
        delayeds = (measurements.delayed_lines(data, spool, n) for n in range(len(frames)))
        self._randoms = StudyRandoms(randoms, layout, delayeds)
        self.whole = replace(whole, terms={})

    def __len__(self) -> int:
        return len(self._frames)

    def close(self) -> None:
        """Give up the frames' events."""
        self._spool.close()

    def frame(self, number: int) -> Frame:
        """Give one frame, counted from 0, with its own randoms and scatter."""
        frame, whole, spool = self._frames[number], self.whole.measurement, self._spool
        if not (frame.share and spool.rows(number)):
            return frame
        randoms = self._randoms.of_frame(number)
        if whole.events:
            data = measurements.of_table(
                whole, spool, number, frame.share, randoms, self._pair_randoms, self._threads
            )
        else:
            data = measurements.of_rings(whole, spool, number, frame.share, randoms, self._threads)
        scatter = None
        if self._scatter:
            data, scatter = self._scatter.added_to_frame(data, frame.share)
        return frame._replace(measurement=data, scatter=scatter)


def _check(scan: Scan, frames: Sequence[Times]) -> None:
    for before, after in pairwise(frames):
        if round(after[0] - before[1], 9) < 0:
            raise InputError(
                f"input.frame_s: {text_of(after)} begins before the end of {text_of(before)}; a "
                "study's frames must be in order, but `sdprecon batch` takes any"
            )
    for key, instead in _INSTEAD.items():
        if _is_given(scan.input, key) and not (key == "delayeds" and scan.has_delayed_events):
            raise InputError(
                f"input.{key}: one term cannot serve frames whose count rates differ; give "
                f"{instead}, or 0 to leave it out"
            )


def _is_given(input: MeasuredInput, key: str) -> bool:
    term = getattr(input, key)
    return term not in (None, "estimate") and not (
        isinstance(term, ArraySource) and term.value == 0
    )
