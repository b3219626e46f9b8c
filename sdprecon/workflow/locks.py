"""Locks between processes. The system releases them when a process dies, however it dies."""

import errno
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sdprecon.errors import InputError
from sdprecon.formats.atomic import PARTIAL_SUFFIX


class Busy(InputError):
    """Another process holds the lock."""


def _acquire(stream: IO[bytes], path: Path, wait: bool) -> None:
    try:
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except (ImportError, OSError) as error:
        if getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES):
            raise Busy(f"{path.parent}: another run is writing to this folder") from None
        logging.getLogger(__name__).warning(
            f"{path.parent}: this file system has no locks; aim only one run at it at a time"
        )


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the lock file `path`, making its folder, which proves that folder writable."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stream = path.open("ab")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path.parent}: cannot write to this folder: {cause}") from None
    with stream:
        _acquire(stream, path, wait)
        yield


@contextmanager
def claimed(folder: Path, wait: bool = False) -> Iterator[None]:
    """An output folder for this process alone, cleared of what a killed one left half written."""
    with locked(folder / ".lock", wait):
        for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
            if partial.is_dir():
                shutil.rmtree(partial)
            else:
                partial.unlink()
        yield
