"""Finds files from paths as people type them: with ~, with backslashes, or in the wrong case."""

import difflib
import os
from pathlib import Path

from sdprecon.errors import InputError, suggestion


def find_path(name: str | Path, folder: Path) -> Path | None:
    """Return the absolute path of an existing file or folder, or None if there is none.

    A relative `name` starts from `folder`, and ~ is expanded. If nothing has that exact name,
    backslashes are taken as separators and case is ignored, as on Windows. A name that then matches
    several files raises an `InputError`.
    """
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
    """Find a path as `find_path` does, but raise an `InputError` if it does not exist.

    `folder` is the working directory by default. The message suggests a similar name, if there is
    one.
    """
    found = find_path(name, folder) if str(name).strip() else None
    if found is not None:
        return found
    wanted = folder.absolute() / os.path.expanduser(name)  # noqa: PTH111
    try:
        # A shared ending alone would make any two short names look alike.
        alike = [path.name for path in wanted.parent.iterdir() if _near(path.name, wanted.name)]
    except OSError, ValueError:
        alike = []
    raise InputError(f"{wanted}: no such file or folder{suggestion(wanted.name, alike)}")


def _near(first: str, second: str) -> bool:
    one, other = (name.lower().partition(".")[0] for name in (first, second))
    return difflib.SequenceMatcher(None, one, other).ratio() >= 0.6
