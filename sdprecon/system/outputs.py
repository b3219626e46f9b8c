"""Checks a command's single output file before the work begins, and writes it afterwards.

A report, plot or config is known as ours by a seal inside it. A file of another format is known by
the hidden list in its folder.
"""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from sdprecon.errors import InputError, RunError
from sdprecon.system import seals
from sdprecon.system.atomic import cause_of, is_full, replacing, write_bytes
from sdprecon.system.destination import Inputs, Kind, Output, not_ours

_SINGLE_FILES = Kind("files", shared=True)


def check_output(
    path: Path | str, suffixes: tuple[str, ...], force: bool, inputs: Iterable[Path] = ()
) -> Path:
    """Check that a file can be written without destroying anything unasked, and give its path.

    The name must end in one of `suffixes`, which are in lower case and include the dot. An earlier
    result is refused without `force`. One of the `inputs`, or a file of the user's, is refused even
    with it. A leading ~ is expanded, and neither the file nor its folder is made.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder")
        Inputs(inputs).spare(path)
        _check_ours(path)
        if path.exists() and not force:
            raise InputError(f"{path}: exists; --force replaces it")
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{path}: cannot be written: {nearest} is a file")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        failure = RunError if is_full(error) else InputError
        raise failure(f"{path}: cannot be written: {cause_of(error)}") from None
    return path


def _check_ours(path: Path) -> None:
    if not seals.can_seal(path):
        output_beside(path).reserve([path.name])
    elif os.path.lexists(path) and not seals.is_ours(path):
        raise InputError(not_ours(path))


def output_beside(path: Path) -> Output:
    """Return the `Output` in which a format's writer may write `path`, after `check_output`."""
    return Output(path.parent, _SINGLE_FILES)


def write_output(path: Path, content: bytes) -> None:
    """Write `content` to `path`, whole or not at all, after `check_output` has allowed it."""
    if seals.can_seal(path):
        _check_ours(path)  # again, since the work may have taken long
        with replacing(path, unguarded=True) as stream:
            stream.write(seals.sealed(path, content))
    else:
        with output_beside(path):
            write_bytes(path, content)
