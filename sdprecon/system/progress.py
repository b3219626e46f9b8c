"""Progress bars, on standard error and only when that is a terminal."""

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
    """Gives a function to call after each step."""
    if not (sys.stderr and (sys.stderr.isatty() if _shown.get() is None else _shown.get())):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, leave=False) as bar:
        yield bar.update
