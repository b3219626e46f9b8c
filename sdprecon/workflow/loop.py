"""The one loop that runs every solver: stages, the log, checkpoints and divergence."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError, RunError
from sdprecon.formats.atomic import write_text
from sdprecon.formats.images import write_image
from sdprecon.projection.jit import working_clock
from sdprecon.solvers.base import Solver, State
from sdprecon.workflow.checkpoint import FILE_NAME, Checkpoint, write_checkpoint
from sdprecon.workflow.monitor import GradientAngles, Monitor
from sdprecon.workflow.plan import Step, make_solver
from sdprecon.workflow.problem import Problem
from sdprecon.workflow.progress import progress_bar
from sdprecon.workflow.runs import log_text
from sdprecon.workflow.signals import Interrupted, Signals, deferred_signals

LAST_GOOD_IMAGE, LAST_GOOD_LOG = "last_good.nii.gz", "last_good.csv"
_log = logging.getLogger(__name__)


class Loop:
    """Advances `progress`, a checkpoint that is fresh or was read from `folder`."""

    def __init__(self, problem: Problem, progress: Checkpoint, folder: Path) -> None:
        self._problem, self._progress, self._folder = problem, progress, folder
        self._saved_at = time.monotonic()
        began = working_clock()
        self.solvers = [make_solver(problem, step) for step in problem.stages]
        self._system = problem.likelihood.system
        if not progress.state:
            progress.state = vars(self.solvers[0].start(problem.start_image()))
            progress.seconds = working_clock() - began
            progress.views_projected = self._system.views_projected
        elif progress.state.keys() != {
            f.name for f in fields(self.solvers[progress.stage].state_type)
        }:
            raise InputError(
                f"{folder / FILE_NAME}: holds the state of another version of "
                f"{problem.stages[progress.stage].name}; --force starts again"
            )

    def run(self, reference: np.ndarray | None) -> tuple[State, str]:
        """The final state, and why the run stopped: iterations or tolerance."""
        progress, last = self._progress, len(self.solvers) - 1
        monitor = Monitor(self.solvers[-1].objective, reference, self._problem.rois)
        with deferred_signals() as signals:
            while progress.stage < last:
                state, _ = self._run_stage(None, signals)
                progress.stage += 1
                with self._counted():
                    progress.state = vars(self.solvers[progress.stage].start(state.image))
            state, reason = self._run_stage(monitor, signals)
            self._check_outcome(state, reason)
            self._save()
        self._stop_if_asked(signals)
        return state, reason

    @contextmanager
    def _counted(self) -> Iterator[None]:
        began, views = working_clock(), self._system.views_projected
        yield
        self._progress.seconds += working_clock() - began
        self._progress.views_projected += self._system.views_projected - views

    def _run_stage(self, monitor: Monitor | None, signals: Signals) -> tuple[State, str]:
        progress = self._progress
        step, solver = self._problem.stages[progress.stage], self.solvers[progress.stage]
        state = solver.state_type(**progress.state)
        solver.prepare(state)
        if not progress.rows:
            progress.best = state.image
        if monitor and not progress.rows:
            self._add_row(monitor, solver, state, self._watcher())
        total = None if step.tolerance else step.iterations
        with progress_bar(step.name, total, state.iteration) as advance:
            while not (reason := _finished(step, solver, state)):
                self._save_if_due(signals)
                angles = self._watcher() if monitor else None
                with self._counted():
                    following = solver.iterate(state, angles)
                if not math.isfinite(following.image.max()):
                    raise self._diverged(f"iteration {following.iteration} is not finite")
                state, progress.state = following, vars(following)
                if monitor:
                    self._add_row(monitor, solver, state, angles)
                else:
                    progress.best = state.image
                advance()
        return state, reason

    def _watcher(self) -> GradientAngles | None:
        wanted = self._problem.config.output.gradient_angles
        return GradientAngles(self._problem.likelihood.support) if wanted else None

    def _add_row(
        self, monitor: Monitor, solver: Solver, state: State, angles: GradientAngles | None
    ) -> None:
        progress = self._progress
        progress.seconds -= angles.seconds if angles else 0
        row = {
            "iteration": state.iteration,
            "data_passes": self._system.data_passes(progress.views_projected),
            "seconds": round(progress.seconds, 6),
            **monitor.measure(state.image),
            **(angles.means() if angles else {}),
        }
        if (remaining := solver.remaining(state)) is not None:
            row["estimated_distance"] = remaining if math.isfinite(remaining) else math.nan
        if not math.isfinite(row["objective"]):
            raise self._diverged(f"the objective of iteration {state.iteration} is not finite")
        if all(row["objective"] < earlier["objective"] for earlier in progress.rows):
            progress.best = state.image
        progress.rows.append(row)

    def _save_if_due(self, signals: Signals) -> None:
        interval = self._problem.config.output.checkpoint_seconds
        if signals.stop or signals.save or time.monotonic() - self._saved_at >= interval:
            signals.save = False
            self._save()
            self._stop_if_asked(signals)

    def _save(self) -> None:
        write_checkpoint(self._folder / FILE_NAME, self._progress)
        self._saved_at = time.monotonic()

    def _stop_if_asked(self, signals: Signals) -> None:
        if signals.stop:
            raise Interrupted(
                f"Stopped by {signals.stop} after iteration {self._progress.state['iteration']}; "
                f"--resume continues from the checkpoint in {self._folder}"
            )

    def _check_outcome(self, state: State, reason: str) -> None:
        """BSREM's projection keeps a diverging image finite, so the objective must tell."""
        step, values = self._problem.stages[-1], [row["objective"] for row in self._progress.rows]
        if step.tolerance and reason != "tolerance":
            _log.warning(
                f"The tolerance was not reached in {step.iterations} iterations; "
                "--resume with more goes on"
            )
        gain, loss = values[0] - min(values), values[-1] - min(values)
        if step.name == "osem" or loss <= max(0.01 * gain, 1e-7 * abs(values[-1])):
            return
        likelihood = self._problem.likelihood
        flat = self.solvers[-1].objective.value(
            likelihood.support * np.float32(likelihood.uniform_level)
        )
        if loss > 0.1 * (flat - min(values)):
            raise self._diverged(f"the objective rose by {loss:.3g} from its lowest value")
        _log.warning(
            f"The last objective is {loss:.3g} above the lowest: the steps may be too long"
        )

    def _diverged(self, cause: str) -> RunError:
        image = self._progress.best
        assert image is not None
        write_image(self._folder / LAST_GOOD_IMAGE, self._problem.image(image))
        write_text(self._folder / LAST_GOOD_LOG, log_text(self._progress.rows))
        name = self._problem.stages[self._progress.stage].name
        advice = "" if name == "auto" else " Try shorter steps, fewer subsets, or --algorithm auto."
        return RunError(
            f"{name} diverged: {cause}.{advice} "
            f"The last good image is {self._folder / LAST_GOOD_IMAGE}"
        )


def _finished(step: Step, solver: Solver, state: State) -> str | None:
    remaining = solver.remaining(state)
    if step.tolerance and remaining is not None and remaining <= step.tolerance:
        return "tolerance"
    return "iterations" if state.iteration >= step.iterations else None
