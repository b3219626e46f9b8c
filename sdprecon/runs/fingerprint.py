"""What identifies a run: its settings and the content of its inputs."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.schema import Config
from sdprecon.model.measurement import Measurement

# These say how long to go on and where to write, so a resumed run may change them.
_FREE = (
    "algorithm.iterations",
    "algorithm.tolerance",
    "output.folder",
    "output.checkpoint_seconds",
    "sweep",
)


def digest(*parts: object) -> str:
    """SHA-256 of arrays and of other values' text."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(np.ascontiguousarray(part).ravel().view(np.uint8).data)
        else:
            state.update(repr(part).encode())
    return state.hexdigest()


def measurement_digest(data: Measurement) -> str:
    arrays = [data.counts, data.factors, data.background]
    if tof := data.tof:
        arrays += [tof.bins.starts, tof.bins.plane, tof.bins.tof_bin, tof.counts, tof.background]
    return digest(*arrays)


def file_digests(files: Iterable[Path]) -> dict[str, str]:
    digests = {}
    for path in dict.fromkeys(files):
        with path.open("rb") as stream:
            digests[str(path)] = hashlib.file_digest(stream, "sha256").hexdigest()
    return digests


def settings_of(config: Config) -> dict[str, Any]:
    """Dotted keys and their values, without defaults, so that a later release's keys do not count.

    A file stands by its name: it may move, and its content is compared separately.
    """
    flat = _flatten(config.model_dump(exclude_defaults=True), "")
    return {key: value for key, value in flat.items() if not key.startswith(_FREE)}


def _flatten(value: object, key: str) -> dict[str, Any]:
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {key[:-1]: value.resolve().name if isinstance(value, Path) else value}
    return {
        k: v for name, item in value.items() for k, v in _flatten(item, f"{key}{name}.").items()
    }


def config_record(config: Config) -> dict[str, Any]:
    """The config with its defaults; it is a valid config itself."""
    record = config.model_dump(mode="json", exclude_none=True, exclude={"sweep"})
    if config.scanner is not None:
        record["scanner"] = config.scanner.model_dump(mode="json", exclude_unset=True)
    if config.input.phantom is None:
        del record["input"]["simulation"]
    return record


def changed_settings(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{key} was {old.get(key, 'the default')} and is now {new.get(key, 'the default')}"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key)
    ]


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """In words, what differs between two identities: `settings`, `inputs` and `data`."""
    found = changed_settings(before["settings"], now["settings"])
    known = set(before["inputs"].values())
    found += [
        f"{path} has other content" for path, sha in now["inputs"].items() if sha not in known
    ]
    if not found and before["data"] != now["data"]:
        found.append("the counts or their terms have changed")
    return found
