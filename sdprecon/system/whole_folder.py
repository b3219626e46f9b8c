"""Makes a folder of many files appear in one step, for readers that take whatever files it has."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sdprecon.system.atomic import checksum, rename, writing
from sdprecon.system.ledger import Ledger, read_ledger, write_ledger
from sdprecon.system.leftovers import partial_beside, remove_leftovers
from sdprecon.system.locks import LOCK
from sdprecon.system.signals import deferred_signals


@contextmanager
def whole_folder(folder: Path, kind: str, earlier: Collection[str]) -> Iterator[Path]:
    """Give an empty folder, whose files take the place of the `earlier` ones in `folder`.

    The caller must have claimed `folder`. The files are written beside it, and the two folders
    then change places. So however the process ends, `folder` never has only some of the files.

    A folder that also holds a user's files, or is the working directory, must stay where it is.
    All the earlier files then go, and the new ones are moved in. Only SIGKILL can interrupt that.
    """
    folder = folder.resolve()
    remove_leftovers(folder.parent, [folder.name], alone=True)
    remove_leftovers(folder, [folder.name, *earlier], alone=True)
    staged = _new_folder(folder)
    try:
        yield staged
        with writing(folder):
            entries = {file.name: [checksum(file)] for file in sorted(staged.iterdir())}
            with deferred_signals():
                if not _exchanged(folder, staged, kind, Ledger(entries), earlier):
                    _move_in(folder, staged, kind, Ledger(entries), earlier)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _new_folder(folder: Path) -> Path:
    """Beside the folder, where its readers do not look, unless files cannot be moved from there."""
    with suppress(OSError, ValueError):
        if folder.stat().st_dev == folder.parent.stat().st_dev and not folder.is_mount():
            (staged := partial_beside(folder)).mkdir()
            return staged
    with writing(folder):
        (staged := partial_beside(folder / (folder.name or "root"))).mkdir()
    return staged


def _exchanged(
    folder: Path, staged: Path, kind: str, ledger: Ledger, earlier: Collection[str]
) -> bool:
    """Put `staged` in the folder's place, unless that would move something that is not ours."""
    ours = {LOCK, *earlier, *(path.name for path in read_ledger(folder, kind).read)}
    if {path.name for path in folder.iterdir()} - ours or folder == Path.cwd():
        return False
    discarded = partial_beside(folder)
    try:
        if os.name == "posix" and (group := folder.stat().st_gid) != staged.stat().st_gid:
            os.chown(staged, -1, group)
        shutil.copymode(folder, staged)
        write_ledger(staged, kind, ledger)
        folder.rename(discarded)
    except OSError:  # as on Windows, where the lock's file is open
        return False
    try:
        staged.rename(folder)
    except BaseException:
        discarded.rename(folder)
        raise
    shutil.rmtree(discarded, ignore_errors=True)
    return True


def _move_in(folder: Path, staged: Path, kind: str, new: Ledger, earlier: Collection[str]) -> None:
    ledger = read_ledger(folder, kind)
    # The old content stays listed, since we may be killed before it is removed.
    ledger.entries = {name: ledger.entries[name] for name in earlier}
    for name, sums in new.entries.items():
        ledger.entries[name] = [*ledger.entries.get(name, ()), *sums]
    write_ledger(folder, kind, ledger)
    for name in earlier:
        (folder / name).unlink()
    for name in new.entries:
        rename(staged / name, folder / name)
