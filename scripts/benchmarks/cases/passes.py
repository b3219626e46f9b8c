"""The data passes that `auto` needs to come near the minimiser, on large and on hard scans."""

import math
from statistics import median

import numpy as np

from benchmarks import internals
from benchmarks.bench import Bench, Row, Rows
from benchmarks.commands import describe
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scans import TINY, labelled
from benchmarks.solver_grid import Scan, hard_scans, held_out, scans_2d, scans_3d
from benchmarks.tuned_rivals import TARGETS

_SETTLED = 1e-4  # the most that the minimiser moved in its last four iterations
_MOST_ITERATIONS, _MOST_FOR_MINIMISER = 40, 200


def _minimiser(problem: internals.Problem, start: np.ndarray) -> np.ndarray:
    """A long run with fewer subsets than the one that is measured, so by other steps."""
    solver = internals.Auto(problem.objective, 12)
    state, moved = solver.start(start), math.inf
    while moved > _SETTLED and state.iteration < _MOST_FOR_MINIMISER:
        before = state.image
        for _ in range(4):
            state = solver.iterate(state)
        moved = internals.relative_change(state.image, before)
    return state.image


def _passes(scan: Scan) -> list[float]:
    """The passes to each target, set-up included, or infinity for a miss."""
    problem = scan.problem()
    solver = internals.make_solver(problem, problem.stages[-1])
    start, system = internals.start_image(problem), problem.likelihood.system
    set_up = system.views_projected
    minimiser = _minimiser(problem, start)
    uncounted = system.views_projected - set_up
    state, found = solver.start(start), []
    for target in TARGETS:
        while far := internals.relative_change(minimiser, state.image) > target:
            if state.iteration >= _MOST_ITERATIONS:
                break
            state = solver.iterate(state)
        found.append(math.inf if far else system.data_passes(system.views_projected - uncounted))
    return found


def _large_scans(bench: Bench) -> list[tuple[Scan, int]]:
    """Each with its goal for the passes to the last target."""
    clinical = {"algorithm": {}, "prior": {"kappa": "computed"}, "model.psf_fwhm_mm": 4.5}
    settings = bench.size({}, TINY) | clinical | {"input.phantom": "torso"}
    scans = [(Scan("The full D710: torso, PSF and kappa", "acr.yaml", settings), 12)]
    torso = MonteCarlo(bench, "torso")
    terms = torso.terms(bench.folder / "events.npy", torso.events[~torso.scattered])
    for tof in (True, False):
        file = bench.folder / f"{labelled('torso', tof)}.yaml"
        describe(file, scanner=torso.scanner(tof), image=torso.image, input=terms, prior={})
        scans.append((Scan(labelled("The Monte Carlo torso, unscattered", tof), file, {}), 15))
    return scans


def _row(name: str, passes: list[float]) -> Row:
    cells = ["missed" if value == math.inf else value for value in passes]
    return {"Scan": name, "Passes to 1 %": cells[0], "To 0.3 %": cells[1]}


def of_auto(bench: Bench) -> Rows:
    large, hard = _large_scans(bench), held_out(hard_scans())
    grid = held_out(scans_2d(bench) + scans_3d(bench))
    if bench.quick:
        hard, grid = [hard[0].tiny()], [grid[0].tiny()]
    named = [scan for scan, _ in large] + hard
    results = bench.map(_passes, named + grid)
    for (scan, goal), passes in zip(large, results, strict=False):
        bench.goal(passes[-1] <= goal, f"{scan.name}: at most {goal} passes")
    for scan, passes in zip(named, results, strict=False):
        yield _row(scan.name, passes)
    columns = list(zip(*results[len(named) :], strict=True))
    yield _row(f"The median of the grid's {len(grid)} held-out scans", [*map(median, columns)])
    yield _row("The most among them", [*map(max, columns)])
