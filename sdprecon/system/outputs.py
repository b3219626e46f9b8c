"""Checks a command's single output file before the work begins, and writes it afterwards."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.system.atomic import replacing


def check_output(
    path: Path | str, suffixes: tuple[str, ...], force: bool, inputs: Iterable[Path] = ()
) -> Path:
    """Check that a file can be written without destroying anything unasked, and give its path.

    The name must end in one of `suffixes`, which are in lower case and include the dot. An existing
    file is refused without `force`, and one of the `inputs` is refused even with it. A leading ~ is
    expanded, and neither the file nor its folder is made.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder")
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"{path}: is one of the inputs, and is never replaced")
        if path.exists() and not force:
            raise InputError(f"{path}: exists; --force replaces it")
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{path}: cannot be written: {nearest} is a file")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    return path


def write_output(path: Path, content: bytes) -> None:
    """Write `content` to `path`, whole or not at all, making its folder if needed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as stream:
        stream.write(content)
