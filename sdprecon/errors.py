"""The two kinds of failure that a user is told about without a traceback."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """Bad input: the message names the file, the key and the cause. Exit status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. Exit status 1."""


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


def import_extra(module: str, extra: str, user: object) -> ModuleType:
    """Import an optional dependency, or say that `user` needs it and how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{user}: this needs {module}; run pip install ".[{extra}]" in the sdprecon clone'
        ) from error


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
