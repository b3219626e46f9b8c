"""Solves the frames of a study, each on the objective of their sum scaled down to its share."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdprecon.config.request import Request
from sdprecon.datasets.sources import Source
from sdprecon.datasets.study.study import Frame
from sdprecon.errors import NoCounts, RunError, naming
from sdprecon.model.likelihood import dot
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Diverged, Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.resolved_prior import ResolvedPrior
from sdprecon.runs.record import of_solution
from sdprecon.solvers import frames


class Solved(NamedTuple):
    """One frame's (x, y, z) `image` on the grid, and plain values that say how it was made."""

    number: int
    image: np.ndarray
    record: dict[str, Any]
    """Its entry under `frames` in run.json."""
    solution: dict[str, Any] | None = None
    """What `of_solution` gives, unless the frame is empty."""
    rows: tuple[dict[str, float], ...] = ()


class FrameSolver:
    """Reads the study of a source, and sets up the `whole` problem of the sum of its frames.

    That is never solved. It gives the frames their sensitivity, their prior and their start, so no
    frame depends on another, or on the order in which they are solved.
    """

    def __init__(
        self,
        request: Request,
        source: Source,
        folder: Path | None,
        threads: int,
        settled: ResolvedPrior | None = None,
    ) -> None:
        self.study = source.study(folder)
        self.whole = Problem(request, self.study.whole, threads, settled)

    def solve(self, number: int, before: Callable[[], None] | None = None) -> Solved:
        """Solve one frame, counted from 0. `before` is called before each iteration."""
        frame = self.study.frame(number)
        record = {"times_s": list(frame.times_s), "share": frame.share}
        try:
            with naming(f"frame {number + 1}"):
                problem = self._problem(frame)
        except NoCounts:
            problem = None
        if problem is None:
            zeros = np.zeros(self.whole.grid.shape, np.float32)
            return Solved(number, zeros, record | {"counts": 0.0, "stopped": "empty"})
        loop = Loop(problem, Checkpoint({}, problem.threads), warn=lambda _: None)
        try:
            state, reason = loop.run(None, before)
        except Diverged as error:
            raise RunError(f"frame {number + 1}: {error}") from None
        likelihood, objective, last = problem.likelihood, problem.objective, loop.progress.rows[-1]
        trues = dot(likelihood.sensitivity, state.image)
        penalty = 0.0 if problem.stages[-1].name == "osem" else objective.penalty(state.image)
        record |= {
            "counts": likelihood.counts,
            "trues": trues,
            "scatter_fraction": frame.scatter and frame.scatter.fraction,
            "beta": objective.beta,
            "lost_to_prior": penalty / max(trues + penalty, 1e-300),
            "tolerance": problem.stages[-1].tolerance,
            "stopped": reason,
            **{key: last[key] for key in ("iteration", "data_passes", "seconds")},
        }
        solution = of_solution(loop) | {"ignored_counts": likelihood.ignored_counts}
        return Solved(number, state.image, record, solution, tuple(loop.progress.rows))

    def _problem(self, frame: Frame) -> Problem | None:
        if frame.measurement is None:
            return None
        whole, algorithm = self.whole, self.whole.config.algorithm
        problem, pilot = whole.for_frame(frame.measurement, frame.share), whole.standard_pilot
        if problem.stages[0].name == "auto" and algorithm.start is None:
            start = frames.warm_start(problem.likelihood, pilot)
            problem.images = replace(problem.images, start=start)
        if (last := problem.stages[-1]).tolerance and not algorithm.tolerance:
            tolerance = frames.tolerance_for(problem.likelihood, pilot)
            tolerance = float(f"{max(tolerance, last.tolerance):.2g}")
            rough = tolerance >= frames.ROUGH
            problem.stages = [*problem.stages[:-1], replace(last, tolerance=tolerance, rough=rough)]
        return problem
