"""This module runs a batch's jobs in local processes, which are reused from one job to the next.

It does not use the pools of `multiprocessing`. Those would run the caller's script again in each
worker, lose every running job when one worker is killed, and outlive a killed parent.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from queue import SimpleQueue

from sdprecon.batches.jobs import Outcome, Task
from sdprecon.system.resources import allotted_cpus, usable_memory_bytes
from sdprecon.system.signals import HANDLED, Signals, mask

# The kernels do their own threading, and only the batch itself draws a bar.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "TQDM_DISABLE": "1"}
_POLL_SECONDS = 0.1
_log = logging.getLogger(__name__)


class _Worker:
    """A process that starts with its first task, and again after it has died."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._dismissed, self._lock = False, threading.RLock()

    def run(self, task: Task, memory_bytes: float) -> Outcome | None:
        """None if the job was stopped rather than ended."""
        with self._lock:
            if self._dismissed:
                return None
            if self._process is None or self._process.poll() is not None:
                self._process = _start()
            self.send((task, memory_bytes))
        assert self._process.stdout
        with suppress(EOFError, pickle.UnpicklingError):
            return pickle.load(self._process.stdout)
        status = self.join()
        if status == 0 or self._dismissed:
            return None
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        hint = "; it may have run out of memory" * (status == -9)
        return Outcome(task.folder.name, f"the worker process died ({cause}){hint}")

    def send(self, message: object) -> None:
        with self._lock, suppress(OSError, ValueError):  # `run` reports a death
            if self._process and self._process.stdin:
                self._process.stdin.write(pickle.dumps(message))
                self._process.stdin.flush()

    def dismiss(self) -> None:
        with self._lock, suppress(OSError):
            self._dismissed = True
            if self._process and self._process.stdin:
                self._process.stdin.close()

    def join(self) -> int:
        if self._process is None:
            return 0
        with suppress(OSError), self._process:
            pass
        return self._process.wait()


def _start() -> subprocess.Popen[bytes]:
    mask(HANDLED)  # inherited, so that a signal waits until the worker has its handlers
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "sdprecon.batches.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )


def run_locally(
    tasks: Sequence[Task], most_workers: int | None, signals: Signals
) -> Generator[Outcome]:
    """Run the tasks in worker processes, and yield their outcomes in the order that they end.

    There are as many workers as the CPUs allow, up to `most_workers`, and each has an equal share
    of the memory. Jobs that need more than their share run later, on fewer workers. A job that is
    stopped by a signal yields no outcome.
    """
    cpus, memory = allotted_cpus(), usable_memory_bytes()
    count = min(most_workers or cpus, max(1, cpus // tasks[0].threads))
    while tasks and not signals.stop:
        count, by_name = min(count, len(tasks)), {task.folder.name: task for task in tasks}
        _log.info(f"Running {len(tasks)} of the jobs, {count} at a time")
        share, too_large = memory / count, []
        with closing(_run(tasks, count, share, signals)) as outcomes:
            for outcome in outcomes:
                if outcome.error and share < outcome.needed_bytes <= memory:
                    too_large.append(outcome)
                else:
                    yield outcome
        tasks = [by_name[outcome.name] for outcome in too_large]
        if too_large:
            count = int(memory // max(outcome.needed_bytes for outcome in too_large))


def _run(tasks: Sequence[Task], count: int, share: float, signals: Signals) -> Generator[Outcome]:
    workers = [_Worker() for _ in range(count)]
    idle: SimpleQueue[_Worker] = SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Task) -> Outcome | None:
        worker = idle.get()
        try:
            return None if signals.stop else worker.run(task, share)
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(count)
    try:
        pending = {pool.submit(run, task) for task in tasks}
        while pending and not signals.stop:
            ended, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
            yield from filter(None, (future.result() for future in ended))
            if number := signals.take():
                for worker in workers:
                    worker.send(int(number))
    finally:
        for worker in workers:
            worker.dismiss()
        pool.shutdown(cancel_futures=True)
        for worker in workers:
            worker.join()
