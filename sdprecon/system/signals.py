"""Handles the signals by which a cluster's scheduler or the keyboard asks a run to save or stop."""

import _thread
import os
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
    """The error raised when a signal has ended a run between two iterations."""


class Stopped(SystemExit):
    """The exception raised when a signal ends the work at once, without a new checkpoint.

    It is a `SystemExit`, so that no `except Exception` around a reader mistakes it for a damaged
    file.
    """


class Signals:
    """A record of what the signals received so far have asked for.

    SIGUSR1 asks for a checkpoint, and sets `save`. SIGTERM and SIGINT ask for a checkpoint and a
    stop: they set `save`, and put their name in `stop`.
    """

    def __init__(self) -> None:
        self.save = False
        self.stop: str | None = None

    def note(self, number: int, _: object = None) -> None:
        """Record the signal `number` without interrupting the work. This is a signal handler."""
        if number in _STOPPING:
            self.stop = signal.Signals(number).name
        self.save = True

    def act(self, number: int, _: object = None) -> None:
        """Record the signal `number`, and raise `Stopped` at once if it is SIGTERM or SIGINT.

        This is a signal handler. The record matters because the exception is lost if it is raised
        inside a callback from C.
        """
        self.note(number)
        if number in _STOPPING:
            raise Stopped(f"Error: Stopped by {self.stop}")

    def take(self) -> int | None:
        """Return the signal to pass on to workers, or None if none has come since the last call.

        It is the stopping signal if there has ever been one, and otherwise SIGUSR1. This clears
        `save`.
        """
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
    """Only record signals within the block, so that a loop can act on them between iterations.

    The block is given the `Signals` to look at, which include any that `handle_early_signals` has
    recorded. Outside the main thread no handlers can be set, so none are changed.
    """
    signals = _earlier.get() or Signals()
    with _handled_by(signals.note):
        yield signals


def handle_early_signals() -> Signals:
    """Make SIGTERM and SIGINT raise `Stopped` at once, for the rest of the command's life.

    That is safe outside the loop of iterations, where there is nothing new to save; the loop itself
    uses `deferred_signals`. SIGUSR1 is only recorded, in the `Signals` that this returns. Call it
    from the main thread.
    """
    _earlier.set(signals := Signals())
    for number in HANDLED:
        signal.signal(number, signals.act)
    return signals


def send_to_self(number: int) -> None:
    """Make the main thread handle the signal `number`, whichever thread calls this.

    On Windows, `os.kill` would end the process and run no handler. The signal is only imitated
    there, so it does not wake a main thread that is waiting.
    """
    if hasattr(signal, "pthread_sigmask"):
        os.kill(os.getpid(), number)
    else:
        _thread.interrupt_main(signal.Signals(number))


def mask(numbers: Iterable[int]) -> None:
    """Block exactly these signals in this thread and in what it starts, and unblock all others.

    A blocked signal waits until it is unblocked, as by `mask(())`. On a system without signal masks
    this does nothing.
    """
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, numbers)
