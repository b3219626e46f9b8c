"""Progress bars, which go to standard error and by default appear only if that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_shown: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def progress_shown(shown: bool) -> Iterator[None]:
    """Show or hide the bars within this block, whether or not there is a terminal."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def progress_bar(label: str, total: int | None, done: int = 0) -> Iterator[Callable[[], object]]:
    """Show a progress bar during the block, and give a function to call after each step.

    `total` is the number of steps, or None if unknown, and `done` is the number already taken. The
    function does nothing while bars are hidden.
    """
    if not (sys.stderr and (sys.stderr.isatty() if _shown.get() is None else _shown.get())):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, leave=False) as bar:
        yield bar.update
