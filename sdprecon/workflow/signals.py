"""Signals from a cluster's scheduler or the keyboard."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sdprecon.errors import RunError

_STOPPING = (signal.SIGTERM, signal.SIGINT)
_SAVING = (signal.SIGUSR1,) if hasattr(signal, "SIGUSR1") else ()


class Interrupted(RunError):
    """A signal ended the run."""


class Signals:
    """SIGUSR1 asks for a checkpoint; SIGTERM and SIGINT for a checkpoint and a stop."""

    def __init__(self) -> None:
        self.save = False
        self.stop: str | None = None

    def _note(self, number: int, _: object) -> None:
        self.save = True
        if number in _STOPPING:
            self.stop = signal.Signals(number).name


@contextmanager
def deferred_signals() -> Iterator[Signals]:
    """Signals are noted here, so the loop can act on them between iterations."""
    signals = Signals()
    numbers = (
        (*_STOPPING, *_SAVING) if threading.current_thread() is threading.main_thread() else ()
    )
    previous = {number: signal.signal(number, signals._note) for number in numbers}
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def handle_early_signals() -> None:
    """For a command's whole life: outside the loop there is nothing new to save."""

    def stop(number: int, _: object) -> None:
        raise Interrupted(f"Stopped by {signal.Signals(number).name}")

    for number in _STOPPING:
        signal.signal(number, stop)
    for number in _SAVING:
        signal.signal(number, signal.SIG_IGN)
