"""Collects the warnings that a piece of work logs, so that they can be returned with its result."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    """Keeps to its own thread, since a Dask worker may run several jobs at once."""

    def __init__(self, echo: bool) -> None:
        super().__init__(logging.WARNING)
        self._echo = echo
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())
            if self._echo and logging.lastResort:
                logging.lastResort.handle(record)


@contextmanager
def collected_warnings(quiet: bool = True) -> Iterator[list[str]]:
    """Give a list that receives the text of each warning that sdprecon logs within the block.

    Only this thread's messages are kept, at the level of warning or above. Any other logging
    handlers still receive them. Where there is none, Python would print them, and `quiet` prevents
    that. Python's `warnings.warn` is not captured.
    """
    logger = logging.getLogger("sdprecon")
    collector = _Collector(echo=not (quiet or logger.hasHandlers()))
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
