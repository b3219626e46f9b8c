"""Holds the one loop that runs every solver.

The loop goes through the stages, keeps the log, and watches for divergence. It opens no file, so a
caller that wants checkpoints saves `progress` between iterations.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sdprecon.compute.jit import working_clock
from sdprecon.errors import RunError
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.monitor import GradientAngles, Monitor
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.runs.problem.stages import PlannedStage, stage_key
from sdprecon.solvers.base import Solver, State
from sdprecon.solvers.sdp import Sdp, longest_step, stuck_voxels
from sdprecon.system.progress import progress_bar

_log = logging.getLogger(__name__)


class Diverged(RunError):
    """The iterations diverged: values stopped being finite, or the objective rose far.

    The last good image is `Checkpoint.best`.
    """


class Loop:
    """The iterations of a problem's stages, which update `progress` in place as they go.

    `progress` is either a fresh checkpoint or one that was read from a file. Making the loop builds
    the solvers and, for a fresh checkpoint, the first state, so it may already project. `warn` is
    told of poor convergence.
    """

    def __init__(
        self, problem: Problem, progress: Checkpoint, warn: Callable[[str], None] = _log.warning
    ) -> None:
        self.problem, self.progress, self._warn = problem, progress, warn
        began = working_clock()
        self.solvers = [make_solver(problem, planned) for planned in problem.stages]
        self._system = problem.likelihood.system
        progress.derived = problem.derived
        self.subsets: list[int] = [planned.subsets for planned in problem.stages]
        self._opening = 0.0, 0  # the seconds and views that the next iteration has used already
        if not progress.state:
            progress.state = vars(self.solvers[0].start(start_image(problem)))
            progress.seconds = working_clock() - began
            progress.views_projected = self._system.views_projected
        self._system.forget_sensitivities()

    def run(
        self,
        reference: np.ndarray | None,
        before: Callable[[], None] | None = None,
        after: Callable[[np.ndarray, dict[str, float]], None] | None = None,
    ) -> tuple[State, str]:
        """Run the remaining iterations, and return the final state and the reason for stopping.

        The reason is "iterations" or "tolerance"; divergence raises `Diverged`. `reference` is the
        (x, y, z) array that the log's NRMSD is measured against.

        `before` is called before each iteration, at a moment when `progress` is consistent and can
        be saved. `after` gets the image and the row of the log after each iteration of the main
        stage.
        """
        self._before, self._after = before, after
        progress, last = self.progress, len(self.solvers) - 1
        monitor = Monitor(reference, self.problem.images.rois)
        while progress.stage < last:
            state, _ = self._run_stage(None)
            progress.stage += 1
            with self._counted():
                progress.state = vars(self.solvers[progress.stage].start(state.image))
        state, reason = self._run_stage(monitor)
        self._check_outcome(reason)
        self._check_stuck(state.image)
        return state, reason

    @property
    def distance_doubt(self) -> str | None:
        """Why the latest estimate of the distance cannot be trusted, if there is any reason."""
        solver = self.solvers[self.progress.stage]
        remaining = solver.remaining(solver.state_type(**self.progress.state))
        return remaining.doubt if remaining else None

    @contextmanager
    def _counted(self) -> Iterator[None]:
        began, views = working_clock(), self._system.views_projected
        yield
        seconds, opened = self._opening
        self._opening = 0.0, 0
        self.progress.seconds += seconds + working_clock() - began
        self.progress.views_projected += opened + self._system.views_projected - views

    def _objective_of(self, solver: Solver, state: State) -> float:
        """The objective for the log. Its cost counts only if the next iteration reuses it."""
        if not _finished(self.problem.stages[-1], solver, state):
            began, views = working_clock(), self._system.views_projected
            if (value := solver.open_iteration(state)) is not None:
                self._opening = working_clock() - began, self._system.views_projected - views
                return value
        return solver.objective.value(state.image)

    def _run_stage(self, monitor: Monitor | None) -> tuple[State, str]:
        progress = self.progress
        planned, solver = self.problem.stages[progress.stage], self.solvers[progress.stage]
        state = solver.state_type(**progress.state)
        solver.prepare(state)
        if not progress.rows:
            progress.best = state.image
        if monitor and not progress.rows:
            self._add_row(monitor, solver, state, self._watcher())
        total = None if planned.tolerance else planned.iterations
        with progress_bar(planned.name, total, state.iteration) as advance:
            while not (reason := _finished(planned, solver, state)):
                if self._before:
                    self._before()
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
        self.subsets[progress.stage] = solver.subsets_of(state) or planned.subsets
        return state, reason

    def _watcher(self) -> GradientAngles | None:
        wanted = self.problem.config.output.gradient_angles
        return GradientAngles(self.problem.likelihood.support) if wanted else None

    def _add_row(
        self, monitor: Monitor, solver: Solver, state: State, angles: GradientAngles | None
    ) -> None:
        progress = self.progress
        progress.seconds -= angles.seconds if angles else 0
        row = {
            "iteration": state.iteration,
            "data_passes": self._system.data_passes(progress.views_projected),
            "seconds": round(progress.seconds, 6),
            "objective": self._objective_of(solver, state),
            **monitor.measure(state.image),
            **(angles.means() if angles else {}),
        }
        if remaining := solver.remaining(state):
            for name, value in (("distance", remaining.whole), ("body_distance", remaining.body)):
                row[f"estimated_{name}"] = value if math.isfinite(value) else math.nan
        if not math.isfinite(row["objective"]):
            raise self._diverged(f"the objective of iteration {state.iteration} is not finite")
        if all(row["objective"] < earlier["objective"] for earlier in self._comparable_rows()):
            progress.best = state.image
        progress.rows.append(row)
        if self._after and state.iteration:
            self._after(state.image, row)

    def _comparable_rows(self) -> list[dict[str, float]]:
        return self.progress.rows[self.progress.first_comparable_row :]

    def _check_outcome(self, reason: str) -> None:
        """Warn of poor convergence, and detect the divergence that BSREM's P_t keeps finite."""
        planned = self.problem.stages[-1]
        values = [row["objective"] for row in self._comparable_rows() or self.progress.rows[-1:]]
        if planned.tolerance and reason != "tolerance":
            self._warn(
                f"The tolerance was not reached in {planned.iterations} iterations; "
                "--resume with more goes on"
            )
        if planned.tolerance and (doubt := self.distance_doubt):
            self._warn(
                f"auto cannot tell its distance to the minimiser within a factor of 2: {doubt}. "
                "To check the image, compare it with that of a run with more --iterations"
            )
        gain, loss = values[0] - min(values), values[-1] - min(values)
        if planned.name == "osem" or loss <= max(0.01 * gain, 1e-7 * abs(values[-1])):
            return
        likelihood = self.problem.likelihood
        flat = self.solvers[-1].objective.value(
            likelihood.support * np.float32(likelihood.uniform_level)
        )
        if loss > 0.1 * (flat - min(values)):
            raise self._diverged(f"the objective rose by {loss:.3g} from its lowest value")
        self._warn(f"The last objective is {loss:.3g} above the lowest: the steps may be too long")

    def _check_stuck(self, image: np.ndarray) -> None:
        main, stages = self.solvers[-1], self.problem.stages
        if not (isinstance(main, Sdp) and (count := stuck_voxels(main.objective, image))):
            return
        (length, remedy), n = max(
            (longest_step(solver.parameters, stages[n].subsets), n)
            for n, solver in enumerate(self.solvers)
            if isinstance(solver, Sdp)
        )
        place = stage_key(n, len(stages))
        self._warn(
            f"{count:,} voxel{'s are' if count > 1 else ' is'} stuck near t inside the body, as "
            f"dark specks. The longest step is {length:.2g}: {remedy} in {place}.parameters."
            f"{stages[n].name}.{stages[n].subsets}, raise algorithm.t, or use --algorithm auto"
        )

    def _diverged(self, cause: str) -> RunError:
        name = self.problem.stages[self.progress.stage].name
        advice = "" if name == "auto" else " Try shorter steps, fewer subsets, or --algorithm auto."
        return Diverged(f"{name} diverged: {cause}.{advice}")


def _finished(planned: PlannedStage, solver: Solver, state: State) -> str | None:
    remaining = solver.remaining(state)
    if (
        planned.tolerance
        and remaining
        and max(remaining.whole, remaining.body) <= planned.tolerance
    ):
        return "tolerance"
    return "iterations" if state.iteration >= planned.iterations else None
