"""The forms of `input.frame_s`: pairs of times, lengths such as "12x5, 6x10", or a BIDS sidecar."""

import json
import re
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationInfo

from sdprecon.config.fields import folder_of
from sdprecon.errors import InputError, naming, quoted, reading
from sdprecon.formats.text import read_text
from sdprecon.system.paths import resolve_path

MOST_FRAMES = 10_000
LATEST_S = 1e12
_MOST_SIDECAR_BYTES = 2**22
_ROUNDING_S = 0.011  # sidecars round their times, often to 10 ms
_SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0}
_LENGTHS = re.compile(
    rf"(?:(\d{{1,9}})\s*[x*\u00d7]\s*)?(\d*\.?\d+)\s*({'|'.join(_SECONDS)})?", re.I
)


class Frames(NamedTuple):
    """The start and the end of each frame, in s."""

    times_s: list[tuple[float, float]]
    from_start: bool = False
    """Whether they count from the scan's start, and are not yet on the events' clock."""
    doubts: tuple[str, ...] = ()


def checked_text(given: Any, info: ValidationInfo) -> Any:
    """Give lengths as one string, and a sidecar as its absolute path. Pairs pass as they are."""
    if isinstance(given, list | tuple) and re.search(r"\d\s*[x*]\s*\d", str(given)):
        given = ", ".join(map(str, given))
    if not isinstance(given, str | Path):
        return given
    is_file = str(given).lower().endswith(".json")
    found = resolve_path(given, folder_of(given, info)) if is_file else str(given)
    frames_in(found)
    return found


def frames_in(given: tuple[Any, ...] | Path | str | None) -> Frames:
    """Give the frames that a validated `frame_s` stands for: none, one or several."""
    if isinstance(given, Path):
        with naming(given):
            return _of_sidecar(given)
    if isinstance(given, str):
        edges = [round(edge, 9) for edge in accumulate(_lengths_s(given), initial=0.0)]
        return Frames(_checked(list(pairwise(edges))), from_start=True)
    return Frames(periods_in(given))


def periods_in(given: Any) -> list[Any]:
    """Give one [start, end], or a list of those, as a list."""
    if not given:
        return []
    return list(given) if isinstance(given[0], tuple) else [given]


def _lengths_s(text: str) -> list[float]:
    lengths_s: list[float] = []
    for part in re.split(r"[,;+]|\s+(?=\d+\s*[x*\u00d7])", text.strip()):
        if not part.strip() and lengths_s:
            continue
        if not (found := _LENGTHS.fullmatch(part.strip())):
            raise InputError(
                f"{quoted(part.strip())} is no number of frames times their seconds, as in "
                '"12x5, 6x10"; the other forms are [start, end], a list of those, and the .json '
                "file of a BIDS sidecar"
            )
        count = int(found[1] or 1)
        if not 0 < count <= MOST_FRAMES - len(lengths_s):
            raise InputError(f"{quoted(part.strip())}: there may be 1 to {MOST_FRAMES:,} frames")
        lengths_s += [float(found[2]) * _SECONDS[(found[3] or "s").lower()]] * count
    return lengths_s


def _checked(frames: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for number, (start, end) in enumerate(frames, 1):
        if not 0 <= start < end < LATEST_S:
            raise InputError(
                f"frame {number} would run from {start:g} to {end:g} s after the scan's start"
            )
    return frames


def _of_sidecar(path: Path) -> Frames:
    """Its times count from TimeZero, which may be the injection; the scan begins at ScanStart."""
    with reading(path, "JSON"):
        values = json.loads(read_text(path, _MOST_SIDECAR_BYTES))
    if not isinstance(values, dict):
        raise InputError("is no BIDS sidecar, which maps names to values")
    starts, lengths = (_numbers(values, key) for key in ("FrameTimesStart", "FrameDuration"))
    if len(starts) != len(lengths):
        raise InputError(f"has {len(starts)} FrameTimesStart, but {len(lengths)} FrameDuration")
    (zero_s, *_), doubts = _numbers({"ScanStart": 0} | values, "ScanStart"), []
    ends = [start + length for start, length in zip(starts, lengths, strict=True)]
    if (overlap := _first_overlap(starts, ends)) is not None:
        # The standard's own examples have this fault.
        if any(abs(a - b) > _ROUNDING_S for a, b in zip(starts[1:], lengths, strict=False)):
            raise InputError(
                f"frame {overlap + 1} lasts until {ends[overlap]:g} s, but the next begins at "
                f"{starts[overlap + 1]:g} s; frames must be in order and must not overlap"
            )
        ends = lengths
        doubts.append(
            f"{path.name}: each FrameDuration equals the next frame's start, so they are taken as "
            "the times at which the frames end, and not as their lengths"
        )
    ends = [min(pair) for pair in zip(ends, [*starts[1:], LATEST_S], strict=True)]
    frames = [
        (round(a - zero_s, 9), round(b - zero_s, 9)) for a, b in zip(starts, ends, strict=True)
    ]
    return Frames(_checked(frames), True, tuple(doubts))


def _first_overlap(starts: list[float], ends: list[float]) -> int | None:
    late = (n for n, start in enumerate(starts[1:]) if ends[n] > start + _ROUNDING_S)
    return next(late, None)


def _numbers(values: dict[str, Any], key: str) -> list[float]:
    if key not in values:
        raise InputError(f"has no {key}, so it is not the sidecar of a PET image")
    given = values[key] if isinstance(values[key], list) else [values[key]]
    numbers = all(type(each) in (int, float) and abs(each) < LATEST_S for each in given)
    if not (numbers and 0 < len(given) <= MOST_FRAMES):
        raise InputError(f"{key}: expected 1 to {MOST_FRAMES:,} numbers of seconds")
    return [float(each) for each in given]
