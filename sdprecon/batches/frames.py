"""Spreads the frames of a dynamic study over the workers that batches use.

A worker reads the list once, sets the study up as the command did, and takes frame after frame.
"""

import threading
import uuid
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial

from sdprecon.batches.dask_pool import connected, run_on_dask
from sdprecon.batches.jobs import Task, check_workers
from sdprecon.batches.local_pool import run_locally
from sdprecon.datasets.sources import Source
from sdprecon.errors import RunError
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.runs.study.running import Spread, Work
from sdprecon.runs.study.solving import FrameSolver, Solved
from sdprecon.system.resources import choose_threads

_worker = threading.local()  # frames share their study's buffers, so each thread has its own


@dataclass(frozen=True, kw_only=True)
class FrameTask(Task):
    """One frame, counted from 0. `study` is the same in all the tasks of one command."""

    number: int
    prior: ResolvedPrior
    study: str = field(repr=False)

    def run(self) -> Solved:
        if getattr(_worker, "study", None) != self.study:
            if hasattr(_worker, "solver"):
                _worker.solver.study.close()
            vars(_worker).clear()
            source, place = Source(self.request, self.threads), self.folder.parent
            room = place if place.is_dir() else None
            _worker.solver = FrameSolver(self.request, source, room, self.threads, self.prior)
            _worker.study = self.study
        return _worker.solver.solve(self.number)


def on_workers(workers: int | None, scheduler: str | None, threads: int | None) -> Spread | None:
    """Give the way to solve frames on local `workers` or a Dask `scheduler`, if either is given.

    Each worker has `threads`, which is 1 by default.
    """
    check_workers(workers, scheduler)
    if workers is None and scheduler is None:
        return None
    return partial(_solve, workers, scheduler, choose_threads(1 if threads is None else threads))


def _solve(
    workers: int | None, scheduler: str | None, threads: int, work: Work
) -> Generator[Solved]:
    folder, study = work.output.folder.absolute(), uuid.uuid4().hex
    tasks = [
        FrameTask(
            work.request,
            folder / f"frame {n + 1}",
            threads,
            number=n,
            prior=work.prior,
            study=study,
        )
        for n in work.numbers
    ]
    failed = []
    with ExitStack() as stack:
        if scheduler:
            outcomes = run_on_dask(tasks, stack.enter_context(connected(scheduler)))
        else:
            outcomes = run_locally(tasks, workers, work.signals)
        for outcome in stack.enter_context(closing(outcomes)):
            if outcome.error:
                failed.append(f"{outcome.name} failed: {outcome.error.splitlines()[0]}")
            else:
                yield outcome.result
            if work.signals.stop:
                return
    if failed:
        more = f" ({len(failed) - 1} more frames failed too)" if len(failed) > 1 else ""
        raise RunError(f"{failed[0]}{more}; --resume keeps the frames that are done")
