"""Works out when the scanner was counting, from the times that one or several files cover."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from sdprecon.corrections.scale import Times
from sdprecon.errors import InputError

_LISTED = 3
_MOST_PAUSE = 0.1  # of the time between two files that is no hole in either


class FileTimes(NamedTuple):
    """A file covers `spans_s`, give or take `slack_s`."""

    name: str
    spans_s: Sequence[Times]
    slack_s: float = 0.0

    @property
    def span_s(self) -> Times:
        """Its first and its last moment."""
        return self.spans_s[0][0], self.spans_s[-1][1]


class Coverage(NamedTuple):
    """When a whole list was counted, on its own clock."""

    name: str = ""
    spans_s: Sequence[Times] = ()
    """None if it has no times."""
    slack_s: float = 0.0
    """A frame may reach this far beyond a span, and still count as whole."""
    is_certain: bool = True
    """Whether time tags or the user gave the ends, and not the first and the last event."""

    @property
    def start_s(self) -> float:
        """When the scan began. A first event that comes just after 0 stands for 0."""
        start_s = self.spans_s[0][0] if self.spans_s else 0.0
        return 0.0 if 0 <= start_s <= self.slack_s else start_s

    def whole(self) -> list[Times]:
        """Give all the periods of counting."""
        spans = [(self.start_s, end) for _, end in self.spans_s[:1]] + [*self.spans_s[1:]]
        return [(start, end) for start, end in spans if start < end]

    def from_first(self, start_s: float, doubts: list[str]) -> Coverage:
        """Take the scan to have begun with a study's first frame, if its first event is later."""
        (first_s, end_s), *others = self.spans_s
        if start_s < first_s - self.slack_s:
            doubts.append(
                f"{self.name} has no event before {first_s:g} s, but is taken to have been counted "
                f"from the first frame's start at {start_s:g} s; input.acquisition_s states that"
            )
        return self._replace(spans_s=[(min(start_s, first_s), end_s), *others])

    def within(self, frame: Times, doubts: list[str]) -> list[Times]:
        """Give the periods of counting in a frame; none if it lies in a pause or before them."""
        slack_s = self.slack_s
        parts = [
            (
                start if frame[0] < start - slack_s else frame[0],
                end if frame[1] > end + slack_s else frame[1],
            )
            for start, end in self.spans_s
            if (frame[0] < end or frame[0] == start) and frame[1] > start
        ]
        early = self.is_certain and frame[1] <= self.spans_s[0][0]
        if not parts and (early or frame[0] >= self.spans_s[-1][1]):
            runs = " and ".join(f"from {start:g} to {end:g} s" for start, end in self.spans_s[:5])
            advice = "" if self.is_certain else "; input.acquisition_s says if the scan was longer"
            raise InputError(
                f"frame_s {text_of(frame)} lies outside {self.name}, which runs {runs}{advice}"
            )
        parts = [(start, end) for start, end in parts if start < end]
        if parts and (ends := (parts[0][0], parts[-1][1])) != frame:
            advice = ". If the scanner was counting for longer, give input.acquisition_s"
            doubts.append(
                f"{self.name} covers only {ends[0]:g} to {ends[1]:g} s of frame_s "
                f"{text_of(frame)}; the image is of that part{'' if self.is_certain else advice}"
            )
        return parts


def stated_coverage(
    acquisition: Sequence[Times], files: Sequence[FileTimes], doubts: list[str]
) -> Coverage:
    """Take the user's word, but say where the files pause in the midst of it."""
    silent = [(file.name, pause) for file in files for pause in _pauses(file.spans_s)]
    for name, (start, end) in silent:
        stated_s = sum(b - a for a, b in shared(acquisition, [(start, end)]))
        elsewhere = any(shared(file.spans_s, [(start, end)]) for file in files)
        if stated_s > _MOST_PAUSE * (end - start) and not elsewhere:
            doubts.append(
                f"{name} has a gap from {start:g} to {end:g} s, in which input.acquisition_s says "
                "that the scanner was counting; if it was not, the image reads low"
            )
            break
    return Coverage("input.acquisition_s", acquisition)


def found_coverage(
    files: Sequence[FileTimes], has_tags: bool, is_rate: bool, doubts: list[str]
) -> Coverage:
    """Give the periods that the files cover, without those in which none has events or tags."""
    if not files:
        return Coverage()
    for file in files:
        if pauses := _pauses(file.spans_s):
            listed = " and ".join(f"from {start:g} to {end:g} s" for start, end in pauses[:_LISTED])
            more = f", and {len(pauses) - _LISTED:,} more" if len(pauses) > _LISTED else ""
            advice = "" if has_tags else ". If the scanner was counting, give input.acquisition_s"
            doubts.append(
                f"{file.name} has a gap {listed}{more}; that time is left out of the duration"
                + advice
            )
    pieces = [file._replace(spans_s=[span]) for file in files for span in file.spans_s]
    told = {pause for file in files for pause in _pauses(file.spans_s)}
    spans = _joined(sorted(pieces, key=lambda file: file.span_s), told, is_rate, doubts)
    name = files[0].name if len(files) == 1 else f"the list of {len(files)} files"
    return Coverage(name, spans, max(file.slack_s for file in files), has_tags)


def shared(spans: Sequence[Times], others: Sequence[Times]) -> list[Times]:
    """Give the periods that two lists have in common, in order."""
    parts = [(max(a, c), min(b, d)) for a, b in spans for c, d in others]
    return sorted((start, end) for start, end in parts if start < end)


def _pauses(spans: Sequence[Times]) -> list[Times]:
    return [(before[1], after[0]) for before, after in pairwise(spans)]


def _joined(
    files: list[FileTimes], told: set[Times], is_rate: bool, doubts: list[str]
) -> list[Times]:
    """The spans of files in the order of their starts, with those that meet made one.

    The pauses within files are `told` already. Files in two folders may have one name.
    """
    spans, last = [files[0].span_s], files[0]
    for file in files[1:]:
        (start, end), ended = file.span_s, spans[-1][1]
        slack_s = max(file.slack_s, last.slack_s)
        if start > ended + slack_s:
            if (ended, start) not in told:
                doubts.append(
                    f"no file covers {ended:g} to {start:g} s, between {last.name} and "
                    f"{file.name}; that time is left out of the duration"
                )
            spans.append(file.span_s)
        else:
            if min(end, ended) - start > min(slack_s, (end - start) / 10):
                _overlap(last, file, is_rate, doubts)
            spans[-1] = spans[-1][0], max(ended, end)
        last = file if end > ended else last
    return spans


def _overlap(one: FileTimes, other: FileTimes, is_rate: bool, doubts: list[str]) -> None:
    found = f"{one.name} and {other.name} overlap in time, at {text_of(one.span_s)} and "
    found += f"{text_of(other.span_s)} s"
    if is_rate:
        raise InputError(
            f"{found}, so the scan's duration is not known. If they were counted side by side, "
            "give that time as input.acquisition_s; otherwise put their times on one clock"
        )
    if not any("overlap in time" in doubt for doubt in doubts):
        doubts.append(f"{found}; all their events are added up, so check that none comes twice")


def text_of(span: Times) -> str:
    """Write a period as a config has it."""
    return f"[{span[0]:g}, {span[1]:g}]"
