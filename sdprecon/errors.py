"""The two kinds of failure that a user is told about without a traceback.

`InputError` is for a mistake in the input, and `RunError` is for a run that could not finish. The
functions here help to write their messages.
"""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """A mistake in the input, for which a command exits with status 2.

    The message names the file, the key and the cause.
    """


class NoCounts(InputError):
    """The data hold nothing to reconstruct. Of a time frame, that is no mistake."""


class RunError(RuntimeError):
    """A run that started and could not finish, for which a command exits with status 1."""


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any exception in this block into an `InputError` that says `path` cannot be read.

    Use it around another library's reader. `kind` completes "cannot be read as ...", as in "DICOM".
    An `InputError` passes unchanged. Keep the block small, since a bug inside it is also reported
    as a bad file.
    """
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
    """Put `place`, a file or a key, in front of the message of any `InputError` from this block.

    A message that already begins with `place` is left as it is.
    """
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(place)):
            raise
        raise InputError(f"{place}: {error}") from error


def import_extra(module: str, extra: str, user: object) -> ModuleType:
    """Import an optional dependency, or raise an `InputError` that says how to install it.

    `extra` is the pip extra that provides `module`. `user` is what needs it, usually the file being
    read, and begins the message.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{user}: this needs {module}; run pip install ".[{extra}]" in the sdprecon clone'
        ) from error


def quoted(value: object) -> str:
    """Give the `repr` of a user's value, cut to at most 60 characters so that it fits a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: object, known: Iterable[str]) -> str:
    """Give "; did you mean NAME?" for the known word nearest to `word`, to end a message with.

    Case is ignored. The result is empty if no known word is near.
    """
    spellings = {name.lower(): name for name in known}
    typed = str(word).lower()[:100]
    near = difflib.get_close_matches(typed, spellings, 1, 0.7)
    near = near or [name for name in spellings if name.startswith(f"{typed}_")]
    near = near or difflib.get_close_matches(typed, spellings, 1)
    return f"; did you mean {spellings[near[0]]}?" if near else ""
