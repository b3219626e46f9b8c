"""The schema of a list of events: one or several files, and the names of an array's columns."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from sdprecon.config.array_source import ArraySource
from sdprecon.config.fields import folder_of
from sdprecon.errors import InputError, quoted, suggestion
from sdprecon.system.paths import find_path

CRYSTALS = "crystal1", "crystal2"
DETECTORS = "ring1", "detector1", "ring2", "detector2"
COORDINATES = "x1", "y1", "z1", "x2", "y2", "z2"
TICKS_PER_S = {"time_s": 1.0, "time_ms": 1e3, "time_us": 1e6}
SKIP = "skip"
COLUMNS = *CRYSTALS, *DETECTORS, *COORDINATES, "tof_ps", "tof_bin", *TICKS_PER_S, "count", SKIP
_SPELLINGS = {name.replace("_", ""): name for name in COLUMNS}
_SPELLINGS |= {f"{name}mm": name for name in COORDINATES} | {"counts": "count"}
_MOST_FILES = 100_000


def column_named(word: object) -> str | None:
    """Give the column that a word such as "Crystal 1" or "time (ms)" means, if there is one."""
    return _SPELLINGS.get(re.sub(r"[\s_()\[\]-]", "", str(word).lower()))


def checked_columns(words: Sequence[object]) -> tuple[str, ...]:
    """Give the columns that the words mean. They must say where both photons were, once."""
    names = []
    for word in words:
        if (name := column_named(word)) is None:
            hint = suggestion(word, COLUMNS) or f"; the names are {', '.join(COLUMNS)}"
            raise InputError(f"{quoted(word)} is not the name of a column{hint}")
        if name in names and name != SKIP:
            raise InputError(f"the column {name} is named twice")
        names.append(name)
    for rivals in (("tof_ps", "tof_bin"), TICKS_PER_S):
        if len(given := [name for name in rivals if name in names]) > 1:
            raise InputError(f"the columns {' and '.join(given)} say the same; call one {SKIP}")
    forms = [form for form in (CRYSTALS, DETECTORS, COORDINATES) if set(form) & set(names)]
    if len(forms) != 1:
        raise InputError(
            "the columns must place the photons in one way: by crystal1 and crystal2, by ring1, "
            f"detector1, ring2 and detector2, or by x1 to z2; call any others {SKIP}"
        )
    if missing := [name for name in forms[0] if name not in names]:
        raise InputError(f"the columns lack {' and '.join(missing)}")
    return tuple(names)


def _columns(value: object) -> object:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    return checked_columns(words) if isinstance(words, list | tuple) else value


class EventSource(ArraySource):
    """A file of events, with an array's keys besides. A list or a pattern with * names several."""

    columns: Annotated[tuple[str, ...], BeforeValidator(_columns)] | None = None
    """What [each column](events.md#arrays-of-events) of an array holds; by default its heading."""


def _each_file(given: Any, info: ValidationInfo) -> Any:
    """One source for each file, where a list or a pattern names several."""
    if isinstance(given, list | tuple):
        if not given:
            raise InputError("the list names no file")
        found = [_each_file(item, info) for item in given]
        return [one for part in found for one in (part if isinstance(part, list) else [part])]
    if isinstance(given, dict):
        files = _each_file(given.get("file"), info)
        return [given | {"file": file} for file in files] if isinstance(files, list) else given
    if isinstance(given, str | Path) and "*" in str(given):
        folder = folder_of(given, info)
        return given if find_path(given, folder) else _matches(str(given), folder)
    return given


def _matches(pattern: str, folder: Path) -> list[Path]:
    """The files in the order of their numbers, so that job10 follows job9."""
    names = glob.glob(str(Path(pattern).expanduser()), root_dir=folder)  # noqa: PTH207 (may be absolute)
    if not 0 < len(names) <= _MOST_FILES:
        found = f"more than {_MOST_FILES:,} files match" if names else "no file matches"
        raise InputError(f"{found} {quoted(pattern)} in {folder.absolute()}")
    names.sort(key=lambda name: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [folder.absolute() / name for name in names]


EventSources = Annotated[EventSource | tuple[EventSource, ...], BeforeValidator(_each_file)]


def each_source(sources: EventSource | tuple[EventSource, ...] | None) -> tuple[EventSource, ...]:
    """Give the value of `input.events` or `input.delayeds` as none, one or several sources."""
    return (sources,) if isinstance(sources, EventSource) else sources or ()
