"""This module identifies a run by its settings and by the content of its inputs."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.schema import Config
from sdprecon.config.stored import Companions, StoredParts
from sdprecon.model.lazy import parts_of
from sdprecon.model.measurement import Measurement
from sdprecon.system.digests import LARGE_BYTES, cached_digest, file_digest

OTHER_DATA = "the counts or their terms have changed"
_OF_DATASETS = "beds", *Companions.model_fields, *StoredParts.model_fields
# These say how long to go on and where to write, so a resumed run may change them.
_FREE = (
    "algorithm.iterations",
    "algorithm.tolerance",
    "output.folder",
    "output.checkpoint_seconds",
    "sweep",
)


def digest(*parts: object) -> str:
    """Return one SHA-256 digest, in hexadecimal, of all the parts.

    An array contributes its bytes but not its shape, and any other value contributes its `repr`.
    """
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(np.ascontiguousarray(part).ravel().view(np.uint8).data)
        else:
            state.update(repr(part).encode())
    return state.hexdigest()


def measurement_digest(data: Measurement, origin: object = None) -> str:
    """Return a digest of the counts, factors, background and any TOF data, but not the layout.

    `origin` identifies what they were made from. With that and quick sums of their bits, the digest
    of large data is found in the cache the next time.
    """
    arrays = [*parts_of(data.counts), *parts_of(data.factors), *parts_of(data.background)]
    if tof := data.tof:
        arrays += [tof.bins.starts, tof.bins.plane, tof.bins.tof_bin, tof.counts, tof.background]
        arrays += [tof.factors.sparse] if tof.factors else []
    arrays += data.events.arrays().values() if data.events else []
    large = origin is not None and data.counts.nbytes >= LARGE_BYTES
    key = digest(origin, *map(_quick_sums, arrays)) if large else None
    return cached_digest(lambda: key, lambda: digest(*arrays))


def _quick_sums(array: np.ndarray) -> np.ndarray:
    """The array's bits as 64-bit words, summed in runs of 1024, and its last few bytes."""
    raw = np.ascontiguousarray(array).ravel().view(np.uint8)
    whole = len(raw) // 8192 * 8192
    sums = raw[:whole].view(np.uint64).reshape(-1, 1024).sum(axis=1)
    return np.concatenate([sums.view(np.uint8), raw[whole:]])


def file_digests(files: Iterable[Path]) -> dict[str, str]:
    """Return the SHA-256 digest of each file's content, by the file's path."""
    return {str(path): file_digest(path) for path in dict.fromkeys(files)}


def identity_of(config: Config, files: Iterable[Path], data: Measurement) -> dict[str, Any]:
    """Return what identifies a run: its settings, and the digests of its files and its data."""
    inputs = file_digests(files)
    origin = sorted(inputs.values()), config.input, config.scanner
    return {
        "settings": settings_of(config),
        "inputs": inputs,
        "data": measurement_digest(data, origin),
    }


def settings_of(config: Config) -> dict[str, Any]:
    """Return the settings that identify a run, as dotted config keys and their values.

    Defaults are left out, so that the keys that a later release adds do not count. So are the keys
    that a resumed run may change, such as the iterations and the output folder. A file is given by
    its name alone, since it may move and its content is compared separately.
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
    """Return the config with its defaults and without its sweep, as plain values for run.json.

    The result is a valid config itself.
    """
    unused = {key for key in _OF_DATASETS if key not in config.model_fields_set}
    record = config.model_dump(mode="json", exclude_none=True, exclude={"sweep", *unused})
    inline = [
        config_record(each) if isinstance(each, Config) else str(each) for each in config.datasets
    ]
    if config.beds:
        record["beds"] = inline
    elif inline:
        record["input"]["data"] = inline[0]
    if config.scanner is not None:
        record["scanner"] = config.scanner.model_dump(mode="json", exclude_unset=True)
    if config.input.phantom is None:
        del record["input"]["simulation"]
    return record


def changed_settings(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return a phrase for each key that differs between two results of `settings_of`."""
    return [
        f"{key} was {old.get(key, 'the default')} and is now {new.get(key, 'the default')}"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key)
    ]


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Return phrases that say how the identities of two runs differ; none if they agree.

    Each is a result of `identity_of`. Files are compared by content, so one that has only moved is
    no difference.
    """
    found = changed_settings(before["settings"], now["settings"])
    found += _changed_files(before["inputs"], now["inputs"])
    if not found and before["data"] != now["data"]:
        found.append(OTHER_DATA)
    return found


def _changed_files(before: dict[str, str], now: dict[str, str]) -> list[str]:
    """The files that a known folder has gained or lost get one phrase, since they may be many."""
    known, kept = set(before.values()), set(now.values())
    old_folders = {Path(path).parent for path in before}
    found, gained, lost = [], defaultdict(list), defaultdict(list)
    for name, sha in now.items():
        if sha not in known or before.get(name, sha) != sha:
            if name not in before and (path := Path(name)).parent in old_folders:
                gained[path.parent].append(path.name)
            else:
                found.append(f"{name} has other content")
    names = {Path(name).name for name in now}
    for name, sha in before.items():
        if sha not in kept and (path := Path(name)).name not in names and not path.exists():
            lost[path.parent].append(path.name)
    for verb, changes in (("now gives", gained), ("no longer gives", lost)):
        for folder, files in changes.items():
            more = f" and {len(files) - 1} more" if len(files) > 1 else ""
            found.append(f"{folder} has other content: it {verb} {files[0]}{more}")
    return found
