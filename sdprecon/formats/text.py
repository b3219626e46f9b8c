"""Text, numbers and paths as people save and type them."""

import codecs
import difflib
import importlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from sdprecon.errors import InputError

MAX_TEXT_BYTES = 2**20
DECIMAL = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure of another library's reader as bad input in `path`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # damaged files raise nearly every type
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise InputError(
            f"{path}: cannot be read as {kind}: {cause or type(error).__name__}"
        ) from error


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or key in front of the message of any bad input."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(place)):
            raise
        raise InputError(f"{place}: {error}") from error


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    """An optional dependency that `path` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{path}: reading it needs {module}; run pip install ".[{extra}]" in the sdprecon clone'
        ) from error


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """A text file in any common encoding, with its line ends as newlines."""
    with reading(path, "text"), path.open("rb") as stream:
        raw = stream.read(limit_bytes + 1)
        if len(raw) > limit_bytes:
            raise InputError(f"{path}: larger than the {limit_bytes / 2**20:g} MB allowed for text")
        text = _decode(raw).replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
    """A finite number such as 1e-4, 1/35 or 0,5. One like 1,000 has two readings and is refused."""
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


def quoted(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message that offers the nearest known word, or nothing."""
    spellings = {name.lower(): name for name in known}
    typed = str(word).lower()[:100]
    near = difflib.get_close_matches(typed, spellings, 1, 0.7)
    near = near or [name for name in spellings if name.startswith(f"{typed}_")]
    near = near or difflib.get_close_matches(typed, spellings, 1)
    return f"; did you mean {spellings[near[0]]}?" if near else ""


def find_path(name: str | Path, folder: Path) -> Path | None:
    """The absolute path of `name` from `folder`, allowing for ~ and for what Windows tolerates."""
    typed = os.path.expanduser(str(name).strip())  # noqa: PTH111 (Path's raises on ~nobody)
    try:
        found = folder.absolute() / typed
        if not found.exists():
            found = Path()
            for part in (folder.absolute() / typed.replace("\\", "/")).parts:
                found = found / part if (found / part).exists() else _other_case(found, part)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        return None
    return found.resolve() if ".." in found.parts else found


def _other_case(folder: Path, name: str) -> Path:
    matches = sorted(path for path in folder.iterdir() if path.name.casefold() == name.casefold())
    if not matches:
        raise FileNotFoundError(name)
    if len(matches) > 1:
        raise InputError(f"{folder / name} could be {' or '.join(path.name for path in matches)}")
    return matches[0]


def resolve_path(name: str | Path, folder: Path = Path()) -> Path:
    """Like `find_path`, for a file or folder that must exist."""
    found = find_path(name, folder) if str(name).strip() else None
    if found is not None:
        return found
    wanted = folder.absolute() / os.path.expanduser(name)  # noqa: PTH111
    try:
        # A shared ending alone would make any two short names look alike.
        alike = [path.name for path in wanted.parent.iterdir() if _near(path.name, wanted.name)]
    except (OSError, ValueError):
        alike = []
    raise InputError(f"{wanted}: no such file or folder{suggestion(wanted.name, alike)}")


def _near(first: str, second: str) -> bool:
    one, other = (name.lower().partition(".")[0] for name in (first, second))
    return difflib.SequenceMatcher(None, one, other).ratio() >= 0.6
