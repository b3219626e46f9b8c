"""Finds when a list without time tags was counted, and where it pauses, from its events' times."""

import math
from typing import NamedTuple

import numpy as np

from sdprecon.corrections.scale import Times

SLACK_INTERVALS = 20  # mean times between events
_NEIGHBOURS = 128  # events on each side of a silence, whose rate says how many it should hold
_MISSING = 50  # events; chance leaves no such hole, even among billions
_STEPS = 2.5  # of rounded times, so that rounding makes no pauses
_LEAST_EVENTS = 20  # that give a rate
_FLOAT_STEPS = 8  # times that are closer than this many of their last digit are one


class _Pace(NamedTuple):
    """The mean time between some `events`, and between those of their times that differ."""

    events: int
    interval_s: float
    step_s: float

    @classmethod
    def of(cls, times_s: np.ndarray) -> _Pace:
        length_s = float(times_s[-1] - times_s[0])
        steps = int(np.count_nonzero(np.diff(times_s)))
        return cls(len(times_s), length_s / max(len(times_s) - 1, 1), length_s / max(steps, 1))

    @property
    def longest_s(self) -> float:
        """The longest silence that such events may have."""
        return max(_MISSING * self.interval_s, _STEPS * self.step_s)


class _Stretch(NamedTuple):
    """Events without a pause, and their pace at each end."""

    start_s: float
    end_s: float
    head: _Pace
    tail: _Pace


class Timeline:
    """Takes the times of a list's events, in any order, and keeps a few numbers of each lot."""

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._step_s, self.events = math.inf, 0

    def add(self, times_s: np.ndarray) -> None:
        """Take the times of some more events."""
        gaps_s = np.diff(times_s)
        if gaps_s.min(initial=0) < 0:
            gaps_s = np.diff(times_s := np.sort(times_s))
        self.events += len(times_s)
        least_s = _FLOAT_STEPS * np.spacing(np.abs(times_s[[0, -1]]).max())
        if np.count_nonzero(apart := gaps_s > least_s) < len(gaps_s) / 2:
            self._step_s = gaps_s.min(initial=self._step_s, where=apart)
        for part in np.split(times_s, _possible_pauses(times_s, gaps_s) + 1):
            head, tail = _Pace.of(part[:_NEIGHBOURS]), _Pace.of(part[-_NEIGHBOURS:])
            self._stretches.append(_Stretch(float(part[0]), float(part[-1]), head, tail))

    def spans_s(self) -> list[Times]:
        """Give the periods with events. Coarsely rounded times stand for their whole step."""
        step_s = float(self._step_s) if math.isfinite(self._step_s) else 0.0
        joined: list[_Stretch] = []
        for stretch in sorted(self._stretches):
            if not joined or _is_pause(joined[-1], stretch, step_s):
                joined.append(stretch)
            elif stretch.end_s > joined[-1].end_s:
                joined[-1] = joined[-1]._replace(end_s=stretch.end_s, tail=stretch.tail)
        return [(each.start_s, each.end_s + step_s) for each in joined]

    def slack_s(self) -> float:
        """Give the silence before the first event or after the last that shows the list's end."""
        counted_s = sum(end - start for start, end in self.spans_s())
        first, last = min(self._stretches), max(self._stretches, key=lambda each: each.end_s)
        ends = [pace.interval_s for pace in (first.head, last.tail) if pace.events >= _LEAST_EVENTS]
        return SLACK_INTERVALS * max([counted_s / self.events, *ends])


def _possible_pauses(times_s: np.ndarray, gaps_s: np.ndarray) -> np.ndarray:
    """The gaps that are long beside the time that a block of events around them takes."""
    if not len(gaps_s):
        return np.zeros(0, int)
    firsts = np.arange(0, len(gaps_s), _NEIGHBOURS)
    longest_s = np.maximum.reduceat(gaps_s, firsts)
    rest_s = np.diff(times_s[np.append(firsts, len(gaps_s))]) - longest_s
    blocks = firsts[(longest_s > rest_s * (_MISSING / 2 / _NEIGHBOURS)) & (longest_s > 0)]
    # Rounded times have many such gaps, all of one length.
    if len(blocks) > _LEAST_EVENTS:
        lengths_s = longest_s[blocks // _NEIGHBOURS]
        blocks = blocks[lengths_s > _STEPS * np.median(lengths_s)]
    return np.array([at + gaps_s[at : at + _NEIGHBOURS].argmax() for at in blocks], int)


def _is_pause(before: _Stretch, after: _Stretch, step_s: float) -> bool:
    """A side with few events says nothing, so a stray time is set apart from the rest."""
    paces = [pace for pace in (before.tail, after.head) if pace.events >= _LEAST_EVENTS]
    longest_s = max((pace.longest_s for pace in paces), default=math.inf)
    return after.start_s - before.end_s > max(longest_s, _STEPS * step_s) > 0
