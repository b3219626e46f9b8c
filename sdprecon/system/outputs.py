"""Single files that a command writes: checked before the work, written after it."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from sdprecon.errors import InputError
from sdprecon.system.atomic import replacing


def check_output(
    path: Path | str, suffixes: tuple[str, ...], force: bool, inputs: Iterable[Path] = ()
) -> Path:
    """The path, once it is known that writing it can succeed and destroys nothing unasked."""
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
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as stream:
        stream.write(content)
