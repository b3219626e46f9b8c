"""This module is the program that a local worker process runs.

It reads pickled messages on standard input, and writes pickled outcomes on standard output. A
message is a task with its share of memory, or the number of a signal. The end of the input stops
the worker at its next checkpoint, so it does not outlive a batch that was killed.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

from sdprecon.system.signals import HANDLED, Interrupted, Stopped, handle_early_signals, mask


def _listen(tasks: queue.SimpleQueue[Any]) -> None:
    # Not sys.stdin, whose lock Python wants back when it exits.
    with suppress(EOFError, pickle.UnpicklingError), os.fdopen(os.dup(0), "rb") as messages:
        while True:
            message = pickle.load(messages)
            if isinstance(message, int):
                os.kill(os.getpid(), message)
            else:
                tasks.put(message)
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    """Run tasks as they arrive until told to stop, and then end the process without returning."""
    outcomes = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # what a library prints must not get among the outcomes
    from sdprecon.batches.jobs import run_task

    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(tasks,), daemon=True).start()
    with suppress(Interrupted, Stopped, BrokenPipeError):
        signals = handle_early_signals()
        mask(())
        while not signals.stop:
            outcomes.write(pickle.dumps(run_task(*tasks.get())))
    mask(HANDLED)
    sys.stderr.flush()
    os._exit(0)  # everything is on disk, and tearing the compiler down is slow


if __name__ == "__main__":
    main()
