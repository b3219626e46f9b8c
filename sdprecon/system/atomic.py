"""Writes files so that each appears whole or not at all, and never in place of a user's file.

Every writer goes through `replacing`. On its own, that only makes new files. To replace one, write
inside the `with` block of an `Output` (`system/destination.py`), which knows whose it is.
"""

import errno
import io
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

from sdprecon.errors import InputError, RunError
from sdprecon.system.leftovers import partial_beside, remove_leftovers

_RENAME_PAUSES_S = (0.05, 0.1, 0.2, 0.5, 1, 2)


class Written(NamedTuple):
    """A complete file that is on disk as `partial`, and is to be renamed to `path`."""

    path: Path
    partial: Path
    checksum: str


class Guard(Protocol):
    """What decides whether files below `folder` may be written, and puts them in place."""

    folder: Path

    def admit(self, path: Path) -> None:
        """Raise `InputError` if `path` must not be written."""

    def accept(self, file: Written) -> None:
        """Take over a finished file, to rename it now or later."""


GUARDS: ContextVar[tuple[Guard, ...]] = ContextVar("guards", default=())


class _Stream(io.BufferedWriter):
    """Given a descriptor, NumPy writes past Python and loses the reason why a write failed."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def replacing(path: Path, *, unguarded: bool = False) -> Iterator[BinaryIO]:
    """Give a binary stream whose content becomes `path` once the block ends without an error.

    The bytes go to a hidden .partial file beside `path`, which is flushed to disk and then renamed.
    The folder is made if needed. After an error, any previous file is unchanged, and an `OSError`
    is raised as a `RunError`.

    An existing file raises `InputError`, unless an open `Output` knows it as sdprecon's own.
    `unguarded` leaves that check out, and is for files such as a cache's, which are nobody else's.
    """
    around = [each for each in GUARDS.get() if each.folder.absolute() in path.absolute().parents]
    guard = around[-1] if around and not unguarded else None
    if guard:
        guard.admit(path)
    elif not unguarded and os.path.lexists(path):
        raise InputError(f"{path}: exists, and is not replaced")
    else:
        remove_leftovers(path.parent, [path.name])
    partial = partial_beside(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with _Stream(raw := io.FileIO(partial, "x")) as stream:
                yield stream
                stream.flush()
                os.fsync(raw.fileno())
            if guard:
                guard.accept(Written(path, partial, checksum(partial)))
            else:
                rename(partial, path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def rename(source: Path, target: Path) -> None:
    """Put `source` in the place of `target`, in one step.

    Windows refuses that while another program has either file open, as a virus scanner does for a
    moment. This waits a few seconds for such a program.
    """
    for pause in (*_RENAME_PAUSES_S, None):
        try:
            source.replace(target)
            return
        except OSError as error:
            if pause is None or not is_in_use(error):
                raise
            time.sleep(pause)


def write_bytes(path: Path, content: bytes) -> None:
    """Write `content` to `path`, as `replacing` does."""
    with replacing(path) as stream:
        stream.write(content)


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, as `replacing` does."""
    write_bytes(path, text.encode(errors="backslashreplace"))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in this block into a `RunError` that says why `path` cannot be written."""
    try:
        yield
    except OSError as error:
        kept = "; the previous file is unchanged" if os.path.isfile(path) else ""  # noqa: PTH113
        raise RunError(f"{path}: cannot be written: {cause_of(error)}{kept}") from error


def is_full(error: OSError) -> bool:
    """Tell whether an error means that the disk, or the user's share of it, is full."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def is_in_use(error: OSError) -> bool:
    """Tell whether an error is one by which Windows refuses to move or delete an open file."""
    return getattr(error, "winerror", None) in (5, 32)  # access denied, and sharing violation


def cause_of(error: OSError) -> str:
    """Return the reason for an error in a few words, for a message."""
    return (
        f"the disk is full ({error.strerror})" if is_full(error) else str(error.strerror or error)
    )


def checksum(path: Path) -> str:
    """Return a file's size and CRC-32, which tell that it was edited or replaced.

    This guards against accidents and not against forgery, so speed decides.
    """
    size = crc = 0
    with path.open("rb") as stream:
        while block := stream.read(2**18):
            size, crc = size + len(block), zlib.crc32(block, crc)
    return f"{size}:{crc:08x}"
