"""Locks that keep two processes from writing to the same folder.

The operating system releases a lock when its process dies, however it dies.

The filelock package is not used. Where a file system has no flock, as on some clusters, it either
fails or falls back on a marker file that a killed job leaves behind. Here the run goes on without a
lock, after a warning.
"""

import errno
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sdprecon.errors import InputError
from sdprecon.system.atomic import PARTIAL_SUFFIX

_ATTEMPTS = 20


class Busy(InputError):
    """The error raised when another process holds the lock."""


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


def _open(path: Path) -> IO[bytes]:
    # Another process may be removing the empty folder at this moment.
    for _ in range(_ATTEMPTS):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return path.open("ab")
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
    raise InputError(f"{path.parent}: cannot write to this folder: {cause}")


def _is_at(stream: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except OSError:
        return False


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold a lock on the file `path` for the length of the block.

    The file and its folder are made if needed, so a folder that cannot be written is found before
    any work is done. If another process holds the lock, this raises `Busy`, or waits if `wait` is
    true. The file stays afterwards; its presence does not mean that the lock is held.
    """
    while True:
        with _open(path) as stream:
            _acquire(stream, path, wait)
            # The last holder may have removed the file, and a lock on that excludes nobody.
            if _is_at(stream, path):
                yield
                return


@contextmanager
def claimed(folder: Path, wait: bool = False) -> Iterator[None]:
    """Reserve an output folder for this process alone, for the length of the block.

    The folder is made if needed, and cleared of the half-written files that a killed process left.
    If another process has it, this raises `Busy`, or waits if `wait` is true. Work that fails
    before it has written anything leaves no lock file and no new folder.
    """
    lock = folder / ".lock"
    # Unlike Path.exists, this does not raise where a parent cannot be read.
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with locked(lock, wait):
            _remove_partial_files(folder)
            try:
                yield
            except BaseException:
                with suppress(OSError):
                    if all(path == lock for path in folder.iterdir()):
                        lock.unlink()
                raise
    except BaseException:
        # Only an empty folder can be removed, so one that another process has claimed stays.
        with suppress(OSError):
            for path in new:
                path.rmdir()
        raise


def _remove_partial_files(folder: Path) -> None:
    for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if partial.is_dir():
            shutil.rmtree(partial)
        else:
            partial.unlink()
