"""Opens files that are compressed whole, as by gzip."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SIGNATURES = {
    b"\x1f\x8b\x08": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}


def is_packed(path: Path) -> bool:
    """Tell whether the file's name ends in .gz, .bz2 or .xz, and its content is compressed."""
    # Some browsers unpack a download and keep its name.
    return path.suffix.lower() in _OPENERS and compression_of(path) is not None


def inner_suffix(path: Path) -> str:
    """Give the name's ending in lower case, passing over a last .gz, .bz2 or .xz."""
    return (Path(path.stem) if path.suffix.lower() in _OPENERS else path).suffix.lower()


def open_unpacked(path: Path) -> IO[bytes]:
    """Open a file to read its bytes, which are unpacked on the way if it `is_packed`."""
    return _OPENERS[path.suffix.lower()](path, "rb") if is_packed(path) else path.open("rb")


def compression_of(path: Path) -> str | None:
    """Name the compression that the file's first bytes suggest, such as "gzip", or give None."""
    with path.open("rb") as stream:
        start = stream.read(6)
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None)
