"""Names half-written files so that a later process can tell whether their writer is dead."""

import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

_PARTIAL = re.compile(
    r"\.(?P<name>.+?)(\.sdprecon-(?P<machine>[0-9a-f]{8})-(?P<process>[0-9]{1,9}))?"
    r"\.[0-9a-f]{8}\.partial"
)
_LEDGER = re.compile(r"\.sdprecon-[a-z]+\.[0-9a-f]{12}\.json")
_LONGEST_BYTES = 80  # of the final name within the partial one, which must not become too long
_ABANDONED_S = 24 * 3600  # no living process leaves a .partial file alone for this long


def partial_beside(path: Path) -> Path:
    """Give a new hidden name beside `path`, which says what process on which machine writes it."""
    writer = f"sdprecon-{_machine()}-{os.getpid()}"
    return path.with_name(f".{_shortened(path.name)}.{writer}.{secrets.token_hex(4)}.partial")


def _shortened(name: str) -> str:
    return os.fsencode(name)[:_LONGEST_BYTES].decode(errors="ignore") or "file"


@cache
def _machine() -> str:
    """Process numbers mean the same only on one host, and on Linux within one container."""
    namespace = 0
    with suppress(OSError):
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    return f"{zlib.crc32(f'{socket.gethostname()} {namespace}'.encode()):08x}"


def remove_leftovers(folder: Path, names: Collection[str] = (), alone: bool = False) -> None:
    """Remove from a folder what killed processes left half written.

    That is all whose writer ran on this machine and is dead, and all that is a day old. If the
    caller is `alone` in writing the files of `names`, their half-written copies go at any age.
    Releases up to 0.2.0 did not name the writer, so their copies count only for `names` and lists.
    """
    wanted = {*names, *map(_shortened, names)}
    for path in folder.glob(".*.partial"):
        if not (found := _PARTIAL.fullmatch(path.name)):
            continue
        is_wanted = found["name"] in wanted
        if not (is_wanted or found["machine"] or _LEDGER.fullmatch(found["name"])):
            continue
        with suppress(OSError):
            is_old = time.time() - path.lstat().st_mtime > _ABANDONED_S
            is_here = found["machine"] == _machine()
            if is_here and int(found["process"]) == os.getpid() and not is_old:
                continue
            if is_old or (alone and is_wanted) or (is_here and _is_dead(int(found["process"]))):
                if found["machine"] and path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink()


def _is_dead(process: int) -> bool:
    if os.name != "posix":  # on Windows, the question would end the process
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
