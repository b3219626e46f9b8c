"""Collects the warnings that a piece of work logs, so that they can be returned with its result."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Collector(logging.Handler):
    """Keeps to its own thread, since a Dask worker may run several jobs at once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())


@contextmanager
def collected_warnings(quiet: bool = True) -> Iterator[list[str]]:
    """Give a list that receives the text of each warning that sdprecon logs within the block.

    Only this thread's messages are kept, at the level of warning or above. Any other logging
    handlers still receive them. Python's `warnings.warn` is not captured.
    """
    logger, collector = logging.getLogger("sdprecon"), _Collector()
    logger.addHandler(collector)
    try:
        yield collector.messages
    finally:
        logger.removeHandler(collector)
