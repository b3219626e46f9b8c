"""This module runs a batch's jobs on Dask, which repeats the job of a worker that dies."""

from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sdprecon.batches.jobs import Outcome, Task, run_task
from sdprecon.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connected(address: str) -> Iterator[Client]:
    """Yield a client of the Dask scheduler at `address`, and close it afterwards.

    `InputError` is raised if Dask is not installed, or if no scheduler answers.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; run pip install ".[dask]" in the sdprecon clone'
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


def run_on_dask(tasks: Sequence[Task], client: Client) -> Generator[Outcome]:
    """Submit all tasks to Dask, and yield their outcomes in the order that they end.

    A task that Dask cannot run gives an outcome with an error. Losing the scheduler raises
    `RunError`.
    """
    from distributed import as_completed

    futures = client.map(run_task, tasks, key="sdprecon", pure=False)
    names = {future: task.folder.name for future, task in zip(futures, tasks, strict=True)}
    for future in as_completed(futures, loop=client.loop):
        try:
            outcome = future.result()
        except CancelledError:
            raise RunError(
                "The Dask scheduler was lost, or cancelled the jobs; the same command continues"
            ) from None
        except Exception as error:  # it killed several workers, or they lack sdprecon
            outcome = Outcome(names[future], f"Dask could not run it: {error!r}")
        yield outcome
