"""Signals from a cluster's scheduler or the keyboard."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sdprecon.errors import RunError

_STOPPING = (signal.SIGTERM, signal.SIGINT)
_SAVING = (signal.SIGUSR1,) if hasattr(signal, "SIGUSR1") else ()
HANDLED = (*_STOPPING, *_SAVING)


class Interrupted(RunError):
    """A signal ended the run between two iterations."""


class Stopped(SystemExit):
    """A signal ended the work on the spot. No `except Exception` mistakes it for a damaged file."""


class Signals:
    """SIGUSR1 asks for a checkpoint; SIGTERM and SIGINT for a checkpoint and a stop."""

    def __init__(self) -> None:
        self.save = False
        self.stop: str | None = None

    def note(self, number: int, _: object = None) -> None:
        if number in _STOPPING:
            self.stop = signal.Signals(number).name
        self.save = True

    def act(self, number: int, _: object = None) -> None:
        """Stop now. The signal is noted too, since a callback from C drops exceptions."""
        self.note(number)
        if number in _STOPPING:
            raise Stopped(f"Error: Stopped by {self.stop}")

    def take(self) -> int | None:
        """The signal to pass on, if one has come since the last call."""
        if not self.save:
            return None
        self.save = False
        return signal.Signals[self.stop or "SIGUSR1"]


_earlier: ContextVar[Signals | None] = ContextVar("signals", default=None)


@contextmanager
def _handled_by(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread can have handlers; in others nothing changes."""
    numbers = HANDLED if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before or signal.SIG_DFL)


@contextmanager
def deferred_signals() -> Iterator[Signals]:
    """Signals are noted here, so the loop can act on them between iterations."""
    signals = _earlier.get() or Signals()
    with _handled_by(signals.note):
        yield signals


def handle_early_signals() -> Signals:
    """For a command's whole life: outside the loop there is nothing new to save."""
    _earlier.set(signals := Signals())
    for number in HANDLED:
        signal.signal(number, signals.act)
    return signals


def mask(numbers: Iterable[int]) -> None:
    """Hold these signals back from this thread, and from what it starts; let the others through."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, numbers)
