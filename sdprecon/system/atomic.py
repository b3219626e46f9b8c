"""Writes files so that each appears whole or not at all, even if the process is killed."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from sdprecon.errors import RunError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a binary stream whose content replaces `path` once the block ends without an error.

    The bytes go to a hidden .partial file beside `path`, which is flushed to disk and then renamed.
    After an error, any previous file is unchanged, and an `OSError` is raised as a `RunError`. The
    folder must already exist.
    """
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        with partial.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        kept = "; the previous file is unchanged" if path.is_file() else ""
        raise RunError(f"{path}: cannot be written: {error.strerror or error}{kept}") from error
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, so that the file appears whole or not at all."""
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))
