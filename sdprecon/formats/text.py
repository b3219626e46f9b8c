"""Reads text files and numbers in the forms in which people save and type them."""

import codecs
import math
import re
from pathlib import Path

from sdprecon.errors import InputError, quoted, reading
from sdprecon.formats.compression import open_unpacked

MAX_TEXT_BYTES = 2**20
DECIMAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a text file in any common encoding, with every line end turned into a newline.

    UTF-8, UTF-16, UTF-32 with a byte-order mark, and Windows' Latin-1 are recognised. A binary
    file, or one larger than `limit_bytes` after any unpacking, raises an `InputError`.
    """
    with reading(path, "text"), open_unpacked(path) as stream:
        raw = stream.read(limit_bytes + 1)
        if len(raw) > limit_bytes:
            raise InputError(f"{path}: larger than the {limit_bytes / 2**20:g} MB allowed for text")
        text = _decode(raw).replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text")
    return _without_fence(text.replace("\r\n", "\n").replace("\r", "\n"))


def _without_fence(text: str) -> str:
    """Text that is pasted from a page may keep Markdown's fence. The lines keep their numbers."""
    opening, body = re.match(r"(\s*)```[\w-]*[ \t]*\n", text), text.rstrip()
    if opening and body.endswith("\n```"):
        return f"{opening[1]}\n{body[opening.end() : -3]}"
    return text


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding)
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")  # Latin-1, as Windows extends it


def parse_number(text: str) -> float:
    """Read a finite number that is written like 1e-4, 1/35 or 0,5 (with a decimal comma).

    Anything else raises an `InputError`. So does a number like 1,000, which could mean one or a
    thousand.
    """
    parts = [part.strip() for part in text.replace("\u2212", "-").split("/")]
    for part in parts:
        if re.fullmatch(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}", part):
            raise InputError(
                f"{part} is ambiguous: write {part.replace(',', '')} or {part.replace(',', '.')}"
            )
    parts = [part.replace(",", ".") for part in parts]
    if len(parts) > 2 or not all(re.fullmatch(DECIMAL, part) for part in parts):
        raise InputError(f"expected a number, not {quoted(text)}")
    divisor = float(parts[1]) if len(parts) == 2 else 1.0
    if divisor == 0 or not math.isfinite(float(parts[0]) / divisor):
        raise InputError(f"expected a finite number, not {quoted(text)}")
    return float(parts[0]) / divisor
