"""Finds when a list begins without reading it all, for frames that count from its start."""

from collections.abc import Sequence

import numpy as np

from sdprecon.datasets.events.timeline import SLACK_INTERVALS
from sdprecon.datasets.readers.base import EventReader

_NEAR = 0.02  # of the frames' length
_FIRST_EVENTS = 128  # whose rate says how late the very first may come


def start_of(readers: Sequence[EventReader], length_s: float, doubts: list[str]) -> float:
    """Give the first time tag, or else the first event, for frames that last `length_s` in all.

    A simulated tracer may arrive late in a list that has no other events. So the clock's 0 is
    taken instead, if the frames then end with the last event.
    """
    if tagged := [span for reader in readers for span in reader.tagged_spans_s([])]:
        return min(tagged)[0]
    times_s = np.sort(np.concatenate([[], *(reader.end_times_s() for reader in readers)]))
    if not len(times_s):
        return 0.0
    (first_s, soon_s), last_s = times_s[:_FIRST_EVENTS][[0, -1]].tolist(), float(times_s[-1])
    slack_s = SLACK_INTERVALS * (soon_s - first_s) / min(len(times_s), _FIRST_EVENTS)
    fits_from_zero = abs(length_s - last_s) < min(_NEAR * length_s, first_s / 2)
    if 0 <= first_s <= slack_s or fits_from_zero:
        return 0.0
    doubts.append(
        f"the frames count from the first event, at {first_s:g} s; if the scan began before that, "
        "give input.acquisition_s"
    )
    return first_s
