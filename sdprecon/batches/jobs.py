"""This module runs one job of a batch, in the same way on any kind of worker."""

import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdprecon.config.request import Request
from sdprecon.errors import InputError, RunError
from sdprecon.formats.folders import BATCH
from sdprecon.runs.reconstruction import reconstruct
from sdprecon.system.notices import collected_warnings
from sdprecon.system.resources import memory_limit
from sdprecon.system.signals import Interrupted
from sdprecon.version import __version__


@dataclass(frozen=True)
class Task:
    """All that a worker needs to run one job.

    `folder` must be absolute, since the worker may run anywhere. `version` is that of the sdprecon
    that made the task, and a worker with another version refuses it.
    """

    request: Request
    folder: Path
    threads: int
    version: str = field(default_factory=lambda: __version__)

    def run(self) -> Any:
        """Do the work, and give whatever is to be sent back."""
        if not (self.folder.parent / BATCH).is_file():
            raise RunError(f"the worker cannot see {self.folder.parent}; it must be shared")
        reconstruct(self.request, self.folder, resume=True, threads=self.threads, wait=True)


@dataclass(frozen=True)
class Outcome:
    """How a job ended. `name` is its folder's name, and `error` is None if it succeeded.

    `needed_bytes` is the largest estimate of memory that the job made before it ended.
    """

    name: str
    error: str | None = None
    warnings: tuple[str, ...] = ()
    needed_bytes: float = 0.0
    result: Any = None


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Refuse a number of local workers that is too low, or is given beside a scheduler."""
    if workers is not None and (workers < 1 or scheduler):
        cause = "Dask decides that" if scheduler else f"must be at least 1, not {workers}"
        raise InputError(f"--workers: {cause}")


def run_task(task: Task, memory_bytes: float | None = None) -> Outcome:
    """Run one job and return its outcome, in which a failure is reported rather than raised.

    The job fails if it estimates that it needs more than `memory_bytes`. A stop by a signal still
    raises `Interrupted`. The call is safe to repeat: a second attempt waits for the first, and then
    continues or keeps its work.
    """
    error = result = None
    with collected_warnings() as warnings, memory_limit(memory_bytes) as needs:
        try:
            if task.version != __version__:
                raise RunError(f"the worker has sdprecon {__version__}, not {task.version}")
            result = task.run()
        except Interrupted:
            raise
        except (InputError, RunError, OSError, MemoryError) as failure:
            error = str(failure) or "out of memory"
        except Exception as failure:  # a fault of ours must not stop the other jobs either
            error = f"{failure!r}\n{traceback.format_exc()}"
    return Outcome(task.folder.name, error, tuple(warnings), max(needs, default=0.0), result)
