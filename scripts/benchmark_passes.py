"""The data passes that `auto` needs to come near the minimiser, set-up included.

    python scripts/benchmark_passes.py --work DIR [grid] [hard] [monte-carlo] [d710] [--only TEXT]

`grid` and `hard` are the held-out cases of solver_grid.py. `monte-carlo` has the unscattered events
of the scans in the folder that SDPRECON_TEST_DATA names, and `d710` has full bed positions with a
PSF and a computed kappa; both take the derived beta. DIR keeps the data and the minimisers. The
exit status is 1 if a case misses its goal.
"""

import argparse
import json
import math
import os
import re
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from solver_grid import PAPER_CASES, Case, cases_2d, cases_3d, hard_cases

from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import open_source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.distance import relative_change

TARGETS = 0.01, 0.003
GOALS = {"monte-carlo": 15, "d710": 12}  # passes to the last target
_SETTLED = 1e-4  # the most that the minimiser moved in its last four iterations
_MOST_ITERATIONS = 200
_MONTE_CARLO = {"preset": "d710", "view_offset_deg": 0}
_CLINICAL = {"algorithm": {}, "prior": {"kappa": "computed"}, "model.psf_fwhm_mm": 4.5}

Makers = Iterator[tuple[str, Callable[[int, Path], Problem]]]


def monte_carlo(name: str, tof: bool, threads: int, folder: Path) -> Problem:
    scan = Path(os.environ["SDPRECON_TEST_DATA"]) / "monte-carlo" / name
    folder.mkdir(parents=True, exist_ok=True)
    with np.load(scan / "events.npz") as stored:
        np.save(folder / "events.npy", stored["events"][stored["scatters"] == 0])
    description = {
        "scanner": _MONTE_CARLO | {"tof": tof},
        "image": {"shape": 96, "fov_mm": 384},
        "input": {
            "events": "events.npy",
            "normalisation": "geometric",
            "attenuation_map": str(scan.resolve() / "mu_per_cm.nii.gz"),
        },
    }
    (folder / "scan.yaml").write_text(json.dumps(description))
    request = load_request(None, folder / "scan.yaml")
    return Problem(request, open_source(request, threads).load(0), threads)


def makers(group: str) -> Makers:
    if group == "monte-carlo":
        for name in ("cylinder", "torso"):
            for tof in (False, True):
                yield f"{name}{', TOF' * tof}", partial(monte_carlo, name, tof)
        return
    if group == "d710":
        settings = {name: _CLINICAL | {"input.phantom": name} for name in ("acr", "torso")}
        cases = [Case(f"full D710 {name}", "acr.yaml", own) for name, own in settings.items()]
    else:
        cases = hard_cases() if group == "hard" else cases_2d() + cases_3d() + PAPER_CASES
    yield from ((case.name, case.problem) for case in cases if not case.training)


def minimiser(problem: Problem, start: np.ndarray, path: Path) -> np.ndarray:
    """A long run with fewer subsets than the one that is measured, so by other steps."""
    if not path.exists():
        solver = Auto(problem.objective, 12)
        state, moved = solver.start(start), math.inf
        while moved > _SETTLED and state.iteration < _MOST_ITERATIONS:
            before = state.image
            for _ in range(4):
                state = solver.iterate(state)
            moved = relative_change(state.image, before)
        np.save(path, state.image)
    return np.load(path)


def passes(problem: Problem, folder: Path) -> list[float]:
    """The passes to each target, or infinity for a miss."""
    solver, start = make_solver(problem, problem.stages[-1]), start_image(problem)
    system = problem.likelihood.system
    set_up = system.views_projected
    best = minimiser(problem, start, folder / "minimiser.npy")
    state, others, found = solver.start(start), system.views_projected - set_up, []
    for target in TARGETS:
        while (far := relative_change(best, state.image) > target) and state.iteration < 40:
            state = solver.iterate(state)
        found.append(math.inf if far else system.data_passes(system.views_projected - others))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("groups", nargs="+", choices=("grid", "hard", *GOALS))
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    parser.add_argument("--threads", type=int, default=1)
    arguments, missed = parser.parse_args(), False
    print("case | passes to 1 % | to 0.3 %")
    for group in arguments.groups:
        rows = []
        for name, make in (pair for pair in makers(group) if arguments.only in pair[0]):
            folder = arguments.work.resolve() / re.sub(r"[^\w.]+", "-", name)
            rows.append(passes(make(arguments.threads, folder / "data"), folder))
            short = rows[-1][-1] > GOALS.get(group, math.inf)
            missed |= short
            print(name, *(f"{n:.1f}" for n in rows[-1]), *["MISSED"] * short, sep=" | ", flush=True)
        medians = (f"{statistics.median(column):.1f}" for column in zip(*rows, strict=True))
        print(f"median of {group}", *medians, sep=" | ", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
