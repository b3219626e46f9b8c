"""Works out when the scanner was counting, from the times that one or several files cover."""

from collections.abc import Sequence
from typing import NamedTuple

from sdprecon.corrections.scale import Times
from sdprecon.datasets.readers.base import Clock
from sdprecon.errors import InputError


class FileTimes(NamedTuple):
    """A file covers `span_s`, give or take `slack_s`. It may have a `clock` of time tags."""

    name: str
    span_s: Times
    slack_s: float
    clock: Clock | None = None


def shared_spans(spans: Sequence[Times], frame: Times | None) -> list[Times]:
    """Give the parts of the stated acquisition that lie in a frame. There must be some."""
    if frame is None:
        return list(spans)
    parts = [(max(start, frame[0]), min(end, frame[1])) for start, end in spans]
    if not (parts := [(start, end) for start, end in parts if start < end]):
        raise InputError(f"input.frame_s: {_text(frame)} lies outside input.acquisition_s")
    return parts


def counted_spans(
    files: Sequence[FileTimes | None], frame: Times | None, is_rate: bool, doubts: list[str]
) -> list[Times]:
    """Give the periods that the files cover, within any frame; none if they have no times.

    A frame may reach a file's slack beyond it and still count as whole.
    """
    timed = sorted(filter(None, files), key=lambda file: file.span_s)
    if not timed:
        return []
    spans, slack_s = _joined(timed, is_rate, doubts), max(file.slack_s for file in timed)
    if frame is None:
        return [(start, end) for start, end in spans if start < end]
    name = timed[0].name if len(timed) == 1 else f"the list of {len(timed)} files"
    parts = [
        (
            start if frame[0] < start - slack_s else frame[0],
            end if frame[1] > end + slack_s else frame[1],
        )
        for start, end in spans
        if (frame[0] < end or frame[0] == start) and frame[1] > start
    ]
    if not parts:
        runs = " and ".join(f"from {start:g} to {end:g} s" for start, end in spans[:5])
        raise InputError(f"frame_s {_text(frame)} lies outside {name}, which runs {runs}")
    if (ends := (parts[0][0], parts[-1][1])) != frame:
        doubts.append(
            f"{name} covers only {ends[0]:g} to {ends[1]:g} s of frame_s {_text(frame)}; the image "
            "is of that part. If the scanner was counting for longer, give input.acquisition_s"
        )
    if all(file.clock for file in timed):  # then a frame is made of whole ticks
        parts = sorted(file.clock.frame_s for file in timed if file.clock and file.clock.frame_s)
        if not parts:
            raise InputError(f"frame_s {_text(frame)} holds no time tag or block of {name}")
    return [(start, end) for start, end in parts if start < end]


def _joined(files: list[FileTimes], is_rate: bool, doubts: list[str]) -> list[Times]:
    """The spans of files in the order of their starts, with those that meet made one."""
    spans, last = [files[0].span_s], files[0]
    for file in files[1:]:
        (start, end), ended = file.span_s, spans[-1][1]
        slack_s = max(file.slack_s, last.slack_s)
        if start > ended + slack_s:
            doubts.append(
                f"no file covers {ended:g} to {start:g} s, between {last.name} and {file.name}; "
                "that time is left out of the duration"
            )
            spans.append(file.span_s)
        else:
            if min(end, ended) - start > min(slack_s, (end - start) / 10):
                _overlap(last, file, is_rate, doubts)
            spans[-1] = spans[-1][0], max(ended, end)
        last = file if end > ended else last
    return spans


def _overlap(one: FileTimes, other: FileTimes, is_rate: bool, doubts: list[str]) -> None:
    found = f"{one.name} and {other.name} overlap in time, at {_text(one.span_s)} and "
    found += f"{_text(other.span_s)} s"
    if is_rate:
        raise InputError(
            f"{found}, so the scan's duration is not known. If they were counted side by side, "
            "give that time as input.acquisition_s; otherwise put their times on one clock"
        )
    if not any("overlap in time" in doubt for doubt in doubts):
        doubts.append(f"{found}; all their events are added up, so check that none comes twice")


def _text(span: Times) -> str:
    return f"[{span[0]:g}, {span[1]:g}]"
