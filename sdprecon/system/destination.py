"""Decides which files in an output folder may be replaced or deleted, for every command.

A file may go only if sdprecon wrote it, nobody has changed it since, and it is not one of the
command's inputs. A command that writes a folder does so like this:

    with claimed(folder), Output(folder, Kind("export"), inputs) as output:
        output.reserve(names)  # refuses before the long work
        ...
        with output.together():  # all of the files or none
            write_image(folder / name, image)
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sdprecon.errors import InputError
from sdprecon.system.atomic import GUARDS, Written, checksum, rename, writing
from sdprecon.system.ledger import Ledger, read_ledger, write_ledger
from sdprecon.system.leftovers import remove_leftovers

_SHARED_CHECKSUMS = 2000  # for each name; more than there are writers at one moment


@dataclass(frozen=True)
class Kind:
    """A kind of output. Each has its own list in a folder, and never touches another's files.

    `unlisted` gives the names of our files in a folder that has no list, such as one from release
    0.1.0. `marked` tells that a file is ours from its content, whatever the list says. `shared` is
    for files that several processes may write at once, without a lock that keeps them apart.
    """

    name: str
    unlisted: Callable[[Path], Iterable[str]] = lambda folder: ()
    marked: Callable[[Path], bool] = lambda path: False
    shared: bool = False


class Inputs:
    """A set of files, each of which is found under any of its names and links."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._identities = {_identity(path) for path in paths} - {None}

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._identities

    def add(self, paths: Iterable[Path]) -> None:
        """Add the files, and pass over those that do not exist."""
        self._identities |= Inputs(paths)._identities

    def spare(self, path: Path) -> None:
        """Raise `InputError` if `path`, which is to be written, is one of these files."""
        if path in self:
            raise InputError(f"{path}: is one of the inputs, and is never replaced")


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        found = path.stat()
        return found.st_dev, found.st_ino
    return None


def not_ours(path: Path) -> str:
    """Return the message for a user's file that lies where one of ours is to be written."""
    return (
        f"{path}: sdprecon did not write this file, or it has been changed since, so not even "
        "--force replaces it; move it away, or write elsewhere"
    )


class Output:
    """A folder that a command writes to. Names are paths below it, with forward slashes.

    Inside its `with` block, whatever is written below the folder through `atomic.replacing` is
    checked first, and added to the folder's list. Nothing is written by opening or asking.
    """

    def __init__(self, folder: Path, kind: Kind, inputs: Inputs | None = None) -> None:
        self.folder, self.kind, self.inputs = folder, kind, inputs or Inputs()
        self._waiting: list[Written] | None = None
        self._new_folders: set[Path] = set()
        self._checksums: dict[tuple[object, ...], str] = {}

    def __enter__(self) -> Self:
        GUARDS.set((*GUARDS.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        GUARDS.set(GUARDS.get()[:-1])

    def wrote(self, name: str) -> bool:
        """Tell whether a file of this name is there, and is just as sdprecon wrote it."""
        path = self.folder / name
        if path.is_symlink() or not path.is_file():
            return False
        if self.kind.marked(path):
            return True
        # A file is listed before it appears, so the list is read second. Another writer may be
        # renaming the list just then.
        found = self._checksum(path)
        tries = range(3 if self.kind.shared else 1)
        return any(found in self._ledger().entries.get(name, ()) for _ in tries)

    def may_write(self, name: str) -> bool:
        """Tell whether nothing has this name, or else a file of ours that is not an input."""
        path = self.folder / name
        return not os.path.lexists(path) or (path not in self.inputs and self.wrote(name))

    def check(self, names: Iterable[str]) -> None:
        """Raise `InputError` unless all of the files may be written."""
        for name in names:
            self._check(name)

    def reserve(self, names: Collection[str]) -> None:
        """Check the files before the work, and remove half-written copies that a kill left."""
        self.check(names)
        paths = [self.folder / name for name in names]
        for folder in {path.parent for path in paths}:
            inside = [path.name for path in paths if path.parent == folder]
            remove_leftovers(folder, inside, alone=not self.kind.shared)

    def remove(self, name: str) -> None:
        """Delete a file if it is ours and not an input, and otherwise leave it."""
        path = self.folder / name
        if path.exists() and self.may_write(name):
            self._list([])  # this may be the file by which the others are recognised
            path.unlink(missing_ok=True)
            with suppress(OSError):
                for parent in Path(name).parents[:-1]:
                    (self.folder / parent).rmdir()

    @contextmanager
    def together(self, drop: Callable[[str], bool] = lambda name: False) -> Iterator[None]:
        """Hold back the files that are written in this block, and put them in place at its end.

        After an error the folder is as it was. Write last the file that marks the whole as
        complete: its old copy goes first, and its new one arrives last. Our earlier files that are
        not written again are removed if `drop` is true for their names.
        """
        files: list[Written] = []
        self._waiting = files
        try:
            with self:
                yield
            if files:
                with writing(files[-1].path):
                    self._put_in_place(files, drop)
        finally:
            self._waiting = None
            for file in files:
                file.partial.unlink(missing_ok=True)
            for folder in sorted(self._new_folders, reverse=True):
                with suppress(OSError):
                    folder.rmdir()  # only if it is empty

    def admit(self, path: Path) -> None:
        """Raise `InputError` if `path` must not be written. `atomic.replacing` calls this."""
        self._check(self._name(path))
        self._new_folders.update(parent for parent in path.parents if not os.path.lexists(parent))
        remove_leftovers(path.parent, [path.name], alone=not self.kind.shared)

    def accept(self, file: Written) -> None:
        """Put a file in place, or hold it back for `together`. `atomic.replacing` calls this."""
        if self._waiting is None:
            self._put_in_place([file], lambda name: False)
        else:
            self._waiting.append(file)

    def _name(self, path: Path) -> str:
        return path.absolute().relative_to(self.folder.absolute()).as_posix()

    def _check(self, name: str) -> None:
        path = self.folder / name
        self.inputs.spare(path)
        for parent in (self.folder / part for part in Path(name).parents[:-1]):
            if os.path.lexists(parent) and not parent.is_dir():
                raise InputError(not_ours(parent))
        if self.may_write(name):
            return
        if damaged := self._ledger().damaged:
            raise InputError(
                f"{damaged[0]}: this list of sdprecon's files is damaged, so {name} may be yours "
                "and is not replaced; write elsewhere, or delete the list if you changed no result"
            )
        raise InputError(not_ours(path))

    def _ledger(self) -> Ledger:
        ledger = read_ledger(self.folder, self.kind.name)
        if not (ledger.read or ledger.damaged):
            paths = {name: self.folder / name for name in self.kind.unlisted(self.folder)}
            ledger.entries = {name: [self._checksum(path)] for name, path in paths.items()}
        return ledger

    def _checksum(self, path: Path) -> str:
        """A file is checked several times, and read again only if it has been touched since."""
        found = path.stat()
        key = path, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        if key not in self._checksums:
            self._checksums[key] = checksum(path)
        return self._checksums[key]

    def _list(self, files: list[Written]) -> list[str]:
        """Add the files to the list, and give all the names in it."""
        ledger = self._ledger()
        entries = ledger.entries
        known = (file.checksum in entries.get(self._name(file.path), ()) for file in files)
        if ledger.read and all(known):
            return list(entries)
        if not self.kind.shared:
            for name in [name for name in entries if not (self.folder / name).is_file()]:
                del entries[name]
        for file in files:
            name = self._name(file.path)
            # The old content stays listed, since we may be killed before it is replaced.
            old = entries.get(name, [])[-_SHARED_CHECKSUMS:]
            if len(old) > 1 and not self.kind.shared:
                old = [self._checksum(file.path)]
            entries[name] = [*(each for each in old if each != file.checksum), file.checksum]
        write_ledger(self.folder, self.kind.name, ledger)
        return list(entries)

    def _put_in_place(self, files: list[Written], drop: Callable[[str], bool]) -> None:
        names = [self._name(file.path) for file in files]
        self.check(names)
        stale = [name for name in self._list(files) if name not in names and drop(name)]
        if len(files) > 1:
            files[-1].path.unlink(missing_ok=True)
        for file in files[:-1]:
            rename(file.partial, file.path)
        for name in stale:
            self.remove(name)
        rename(files[-1].partial, files[-1].path)
