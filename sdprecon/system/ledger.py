"""Keeps the hidden list of the files that sdprecon wrote in a folder, with their checksums.

The list is the union of the files .sdprecon-KIND.*.json, of which there is usually one. A writer
saves all that it has read under a new name, and only then removes the files that it read. So
writers lose none of each other's entries even where locks do not work.
"""

import json
import secrets
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.system.atomic import replacing

FORMAT_VERSION = 1
_MOST_BYTES = 2**26

Entries = dict[str, list[str]]  # by a file's path below the folder, with its newest checksum last


@dataclass
class Ledger:
    """What a folder's list holds, with the files that it was `read` from and the `damaged` ones."""

    entries: Entries = field(default_factory=dict)
    read: list[Path] = field(default_factory=list)
    damaged: list[Path] = field(default_factory=list)


def ledger_files(folder: Path, kind: str) -> list[Path]:
    """Return the files of a folder's list for one kind of output; none if there is no such list."""
    return sorted(folder.glob(f".sdprecon-{kind}.{'[0-9a-f]' * 12}.json"))


def read_ledger(folder: Path, kind: str) -> Ledger:
    """Read a folder's list. A file of it that is damaged, altered or above 64 MiB adds no entry."""
    ledger = Ledger()
    for path in ledger_files(folder, kind):
        try:
            entries = _parse(path)
        except InputError:
            raise
        except OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError:
            if not path.exists() and not path.is_symlink():  # another writer has just merged it
                return read_ledger(folder, kind)
            ledger.damaged.append(path)
            continue
        ledger.read.append(path)
        for name, sums in entries.items():
            ledger.entries[name] = list(dict.fromkeys([*ledger.entries.get(name, ()), *sums]))
    return ledger


def _parse(path: Path) -> Entries:
    with path.open("rb") as stream:
        stored = json.loads(stream.read(_MOST_BYTES))
    if (version := stored["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} is newer than this sdprecon reads")
    entries = {name: [str(each) for each in sums] for name, sums in stored["files"].items()}
    inside = not any(Path(name).anchor or ".." in Path(name).parts for name in entries)
    if stored["check"] != _check(entries) or not inside:
        raise ValueError(path)
    return entries


def _check(entries: Entries) -> int:
    return zlib.crc32(json.dumps(entries, sort_keys=True).encode())


def write_ledger(folder: Path, kind: str, ledger: Ledger) -> None:
    """Save the entries as the folder's list, in place of the files that they were read from."""
    entries = ledger.entries
    stored = {"format_version": FORMAT_VERSION, "files": entries, "check": _check(entries)}
    path = folder / f".sdprecon-{kind}.{secrets.token_hex(6)}.json"
    with replacing(path, unguarded=True) as stream:
        stream.write(json.dumps(stored).encode() + b"\n")
    for earlier in ledger.read:
        earlier.unlink(missing_ok=True)
