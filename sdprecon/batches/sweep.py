"""This module turns a config's `sweep` into jobs, one for each combination of its values."""

import glob
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sdprecon.config.document import Document
from sdprecon.config.request import Request
from sdprecon.datasets.description import request_of
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError, naming, quoted
from sdprecon.formats.yaml_syntax import Key, as_key
from sdprecon.runs.fingerprint import digest

_MOST_JOBS = 100_000
_LONGEST_NAME = 200
_FRAME = "input.frame_s"


@dataclass(frozen=True)
class Job:
    """One combination of a sweep's values, with the validated request that it makes.

    `name` is its folder in the batch, and `settings` holds its value of each swept key.
    """

    name: str
    settings: dict[str, Any]
    request: Request


@dataclass(frozen=True)
class _Axis:
    """One swept key. `place` is where its values stand in the document."""

    key: str
    place: Key
    values: list[Any]
    typed: bool

    @property
    def parts(self) -> Key:
        return tuple(as_key(part) for part in self.key.split("."))


def expand(request: Request) -> list[Job]:
    """Return a job for every combination of the sweep's values, with the last key varying fastest.

    A list of frames in `input.frame_s`, the config's or its dataset's, is swept too.

    `InputError` is raised if there is no sweep, if a job's config is invalid, if two jobs are the
    same, or if there are more than 100,000.
    """
    document = request.document
    axes = list({axis.key: axis for axis in _axes(document, ("sweep",))}.values())
    for axis in axes:
        _check_key(axis, axes, document)
    axes += _frames(request, axes)
    if not axes:
        raise InputError(
            f"{document.name}: has no sweep; add one, or give one as in "
            "--sweep input.simulation.seed=0..9"
        )
    if (count := math.prod(len(axis.values) for axis in axes)) > _MOST_JOBS:
        raise request.error("sweep", f"{count:,} jobs are more than the {_MOST_JOBS:,} allowed")
    base = replace(
        document,
        values={key: value for key, value in document.values.items() if key != "sweep"},
        lines={key: line for key, line in document.lines.items() if key[:1] != ("sweep",)},
    )
    jobs: dict[str, Job] = {}
    by_config: dict[str, Job] = {}
    for values in itertools.product(*(axis.values for axis in axes)):
        settings = {axis.key: value for axis, value in zip(axes, values, strict=True)}
        name, own = _folder_name(settings), deepcopy(base)
        with naming(f"job {name}"):
            for axis, value in zip(axes, values, strict=True):
                _assign(own, axis, value, document.lines.get(axis.place))
            job = Job(name, settings, request_of(own, name))
        for twin in (
            by_config.setdefault(digest(job.request.config), job),
            jobs.setdefault(name, job),
        ):
            if twin is not job:
                raise request.error("sweep", f"jobs {twin.name} and {name} are the same")
    return list(jobs.values())


def _frames(request: Request, axes: list[_Axis]) -> list[_Axis]:
    """A list of frames is an axis, unless the sweep chooses the frames or the data itself."""
    given = request.config.input
    if any(axis.key.startswith(_FRAME) or axis.key == "input" for axis in axes):
        return []
    frames = given.frames
    if all(axis.key != "input.data" for axis in axes):
        with suppress(InputError):  # bad data is reported when it is read
            frames = Source(request, 1).frames(0)
    if len(frames) < (2 if axes else 1):
        return []
    values = [[int(time) if time.is_integer() else time for time in frame] for frame in frames]
    return [_Axis(_FRAME, ("input", "frame_s"), values, typed=False)]


def _axes(document: Document, place: Key) -> Iterator[_Axis]:
    """Keys may be dotted or nested, since that is how --set writes them."""
    given: Any = document.values
    for part in place:
        given = given.get(part)
    if isinstance(given, Mapping):
        for part in given:
            yield from _axes(document, (*place, part))
    elif len(place) > 1:
        typed = any(place[:length] in document.origins for length in range(1, len(place) + 1))
        with naming(document.where(place)):
            values = _values(given, Path() if typed else document.path.parent)
        yield _Axis(".".join(map(str, place[1:])), place, values, typed)


def _values(given: object, folder: Path) -> list[Any]:
    if isinstance(given, str) and (ends := re.fullmatch(r"(\d{1,18}) *\.\. *(\d{1,18})", given)):
        given = range(int(ends[1]), int(ends[2]) + 1)
    elif isinstance(given, str) and "*" in given:
        pattern = str(Path(given).expanduser())
        if not (given := sorted(glob.glob(pattern, root_dir=folder))):  # noqa: PTH207 (may be absolute)
            raise InputError(f"nothing in {folder.absolute()} matches {pattern}")
    elif hasattr(given, "tolist"):
        given = given.tolist()
    if not isinstance(given, list | range):
        raise InputError(
            f"expected a list, a range such as 0..99 or a pattern with *, not {quoted(given)}"
        )
    if not 0 < len(given) <= _MOST_JOBS:
        raise InputError(f"expected 1 to {_MOST_JOBS:,} values, not {len(given):,}")
    return json.loads(json.dumps(list(given), default=_plain))


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _check_key(axis: _Axis, axes: list[_Axis], document: Document) -> None:
    where = document.where(axis.place)
    if axis.key in ("output.folder", "format_version") or axis.parts[0] == "sweep":
        raise InputError(f"{where}: this key cannot be swept")
    for other in axes:
        if axis.key.startswith(f"{other.key}."):
            raise InputError(f"{where}: lies inside {other.key}, which is swept too")
    if origin := document.origins.get(axis.parts):
        raise InputError(
            f"{origin}: {axis.key} is swept, so this has no effect; "
            f"--sweep '{axis.key}=[...]' changes its values"
        )


def _assign(document: Document, axis: _Axis, value: Any, line: int | None) -> None:
    """A value from the config's file keeps its line, and its paths stay relative to that file."""
    key = axis.parts
    document.assign(key, value, "--sweep")
    if axis.typed:
        return
    holder = document.values
    for length, part in enumerate(key, 1):
        holder, origin = holder[part], document.origins.pop(key[:length], None)
        if origin and length < len(key):  # a flag's claim on a section passes to its members
            for member in holder if isinstance(holder, dict) else range(len(holder)):
                document.origins.setdefault((*key[:length], member), origin)
        if line and (length == len(key) or key[:length] not in document.lines):
            document.lines[key[:length]] = line


def _folder_name(settings: dict[str, Any]) -> str:
    """Made of the job's own values alone, so a sweep can grow and find its finished jobs."""
    settings = dict(sorted(settings.items()))
    endings = [key.rpartition(".")[2] for key in settings]
    words = []
    for ending, (key, value) in zip(endings, settings.items(), strict=True):
        if key == _FRAME and re.fullmatch(r"\[[0-9.]+, [0-9.]+\]", json.dumps(value)):
            words.append(f"frame{value[0]:.12g}-{value[1]:.12g}s")
            continue
        label = "" if key == "algorithm.name" else ending if endings.count(ending) == 1 else key
        text = value if isinstance(value, str) else json.dumps(value)
        if not re.fullmatch(r"-?[a-z0-9][a-z0-9.+-]{0,23}", text):
            path = Path(text)
            stem = path.parent.name if path.name == "dataset.yaml" else path.name
            text = f"{_safe(stem)[:24]}-{digest(text)[:6]}".lstrip("-")
        words.append(f"{_safe(label)}{'-' * (label != '' and isinstance(value, str))}{text}")
    name = "_".join(words)
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}-{digest(name)[:12]}"


def _safe(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9.]+", "-", text).strip("-.")
