"""Locks that keep two processes from writing to the same folder.

The operating system releases a lock when its process dies, however it dies.

The filelock package is not used. Where a file system has no flock, as on some clusters, it either
fails or falls back on a marker file that a killed job leaves behind. Here the run goes on without a
lock, after a warning.
"""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import IO

from sdprecon.errors import InputError, RunError
from sdprecon.system.atomic import cause_of, is_full, is_in_use

LOCK = ".lock"
_ATTEMPTS = 20
_POLL_SECONDS = 0.05


class Busy(InputError):
    """The error raised when another process holds the lock."""


def lock_file(stream: IO[bytes], wait: bool) -> None:
    """Lock an open, empty file until it is closed.

    If another has the lock and `wait` is false, this raises an `OSError` with EAGAIN or EACCES. Any
    other `OSError`, or an `ImportError`, means that there are no locks here.
    """
    try:
        import fcntl
    except ImportError:
        _lock_on_windows(stream, wait)
    else:
        fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _lock_on_windows(stream: IO[bytes], wait: bool) -> None:
    """Lock the first byte, which need not exist. Windows' own waiting gives up after 10 s."""
    msvcrt = import_module("msvcrt")
    while True:
        try:
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
            return
        except PermissionError:
            if not wait:
                raise
        time.sleep(_POLL_SECONDS)


def _acquire(stream: IO[bytes], path: Path, wait: bool) -> None:
    try:
        lock_file(stream, wait)
    except (ImportError, OSError) as error:
        if getattr(error, "errno", None) in (errno.EAGAIN, errno.EACCES):
            raise Busy(f"{path.parent}: another run is writing to this folder") from None
        logging.getLogger(__name__).warning(
            f"{path.parent}: this file system has no locks; aim only one run at it at a time"
        )


def _open(path: Path) -> tuple[IO[bytes], bool]:
    """The open file, and whether it was made just now."""
    # Another process may be removing the empty folder at this moment.
    for _ in range(_ATTEMPTS):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                return path.open("xb"), True
            return path.open("r+b"), False
        except OSError as error:
            if is_full(error):
                raise RunError(f"{path.parent}: cannot be written: {cause_of(error)}") from error
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
    raise InputError(f"{path.parent}: cannot write to this folder: {cause}")


def _is_at(stream: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except OSError:
        return False


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[bool]:
    """Hold a lock on the file `path` for the length of the block.

    The file and its folder are made if needed, so a folder that cannot be written is found before
    any work is done. If another process holds the lock, this raises `Busy`, or waits if `wait` is
    true. The file stays afterwards; its presence does not mean that the lock is held. The value
    that is given tells whether this call made the file.
    """
    while True:
        stream, made = _open(path)
        with stream:
            _acquire(stream, path, wait)
            # The last holder may have removed the file, and a lock on that excludes nobody.
            if _is_at(stream, path):
                yield made
                return


@contextmanager
def claimed(folder: Path, wait: bool = False) -> Iterator[None]:
    """Reserve an output folder for this process alone, for the length of the block.

    The folder is made if needed. If another process has it, this raises `Busy`, or waits if `wait`
    is true. Work that fails before it has written anything leaves no lock file and no new folder.
    """
    lock = folder / LOCK
    # Unlike Path.exists, this does not raise where a parent cannot be read.
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    still_open = False
    try:
        with locked(lock, wait) as made:
            before = set(folder.iterdir()) if made else None
            try:
                yield
            except BaseException:
                try:
                    if set(folder.iterdir()) == before:
                        lock.unlink()
                except OSError as error:
                    still_open = is_in_use(error)
                raise
    except BaseException:
        # Windows deletes no open file. That is why the lock is left until now there, and also why
        # this cannot take it from a process that has opened it since.
        if still_open:
            with suppress(OSError):
                lock.unlink()
        # Only an empty folder can be removed, so one that another process has claimed stays.
        with suppress(OSError):
            for path in new:
                path.rmdir()
        raise
