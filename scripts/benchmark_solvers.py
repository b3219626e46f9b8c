"""Data passes and seconds that BSREM, SDP-P2, svrg and auto need to come near the minimiser.

    python scripts/benchmark_solvers.py --work DIR [--d710] [--only TEXT] [--effort E] [--json]

All four start from the pilot image, and its set-up counts for each. BSREM and SDP-P2 are tuned for
each case and target against the minimiser itself. DIR keeps the data, the minimisers and every
trial: a stopped run or a higher --effort goes on from there, and a second run only times the
winners. SDPRECON_TEST_DATA names the folder that holds the FDG template.
"""

import argparse
import json
import math
import re
import statistics
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from solver_grid import FULL_D710, PAPER_CASES, Case, cases_2d, cases_3d, hard_cases

from sdprecon.compute.jit import working_clock
from sdprecon.config.schema import Parameters
from sdprecon.datasets.description import load_request
from sdprecon.formats.json_text import json_text
from sdprecon.runs.fingerprint import digest
from sdprecon.runs.problem.solving import make_solver, sdp_parameters
from sdprecon.runs.problem.stages import PlannedStage
from sdprecon.solvers.converged import RESIDUAL, converge, optimality_residual
from sdprecon.solvers.distance import relative_change
from sdprecon.solvers.svrg import svrg_subsets
from sdprecon.solvers.tuning import TOLERANCE, Values, search
from sdprecon.system.atomic import replacing

TARGETS = {"1 %": 0.01, "0.3 %": 0.003}
SOLVERS = ("bsrem", "sdp-p2", "svrg", "auto")
GOALS: dict[str, dict[str, float]] = {
    "bsrem": {"1 %": 3, "0.3 %": 5},
    "svrg": {"1 %": 1.3, "0.3 %": 1.3},
}
CAP = 80  # data passes after the set-up

_TUNED = {
    "bsrem": ("a", "lambda0"),
    "sdp-p2": ("a", "lambda0", "nu2", "nu1", "rho", "delta1", "delta2"),
}
_BUDGETS = {"2D": 600, "3D": 600, "TOF": 400}  # for a case, in iterations of 24 subsets
_WEIGHTS = {"bsrem": 2, "sdp-p2": 1}  # of the budget; SDP-P2 starts where BSREM's search ends
_PLAIN = {"rho": 1, "delta1": 3, "delta2": 3, "nu1": 1, "nu2": 1}  # SDP-P2 with these is BSREM
_TOLERANCES = (0.5, 0.2, TOLERANCE)  # coarse first, since the budget may end the search
_SUBSETS = (6, 12, 24, 48, 96)
_HOPELESS = 4  # times the target: a baseline that ends further away is tuned no more
_WINDOW = 5  # iterations over which a trial's rate is judged


@dataclass(frozen=True)
class Point:
    passes: float
    seconds: float
    nrmsd: float


class Track:
    """One case: its problem, its minimiser, and the set-up that every solver is charged with."""

    def __init__(self, case: Case, work: Path, threads: int) -> None:
        name = re.sub(r"[^\w.]+", "-", case.name)
        self.case, self.folder = case, work / f"{name}-{digest(case.config, case.settings)[:8]}"
        self.problem = problem = case.problem(threads, self.folder / "data")
        began = working_clock()
        self.system, self.start = problem.objective.likelihood.system, problem.pilot.image
        self._setup = self.system.views_projected, working_clock() - began
        self.subsets, layout = problem.stages[0].subsets, self.system.layout
        self.kind = "TOF" if layout.tof else "3D" if layout.scanner.rings > 1 else "2D"
        self.minimiser, self.residual = self._minimiser(self.folder / "minimiser.npy")

    def _minimiser(self, path: Path) -> tuple[np.ndarray, float]:
        objective = self.problem.objective
        if path.exists():
            image = np.load(path)
            if (residual := optimality_residual(objective, image)) <= RESIDUAL:
                return image, residual
        found = converge(objective, self.start)
        with replacing(path, unguarded=True) as stream:
            np.save(stream, found.image)
        return found.image, found.residual

    def step(self, name: str, values: Values) -> PlannedStage:
        row: dict[str, Any] = dict(values)
        usual = svrg_subsets(self.system.layout.views) if name == "svrg" else self.subsets
        subsets = row.pop("subsets", usual)
        return PlannedStage(name, subsets, CAP, None, True, Parameters(**row), True, name == "auto")

    def run(self, name: str, values: Values) -> Iterator[Point]:
        """From iteration 0 to the cap, or to divergence."""
        step, system = self.step(name, values), self.system
        # A run of its own would compute these sensitivities in place of the set-up's.
        if name != "auto":
            self.problem.objective.subsets(step.subsets)
        before, began = system.views_projected, working_clock()
        solver = make_solver(self.problem, step)
        state = solver.start(self.start)
        seconds = self._setup[1] + working_clock() - began
        while math.isfinite(nrmsd := relative_change(self.minimiser, state.image)):
            views = system.views_projected - before
            yield Point(system.data_passes(self._setup[0] + views), seconds, nrmsd)
            if system.data_passes(views) >= CAP:
                return
            began = working_clock()
            state = solver.iterate(state)
            seconds += working_clock() - began

    def papers_row(self, name: str) -> Values:
        rows = load_request(self.case.config).config.algorithm.parameters
        row = next(table for key, table in rows.items() if key == name)[self.subsets]
        return row.model_dump(exclude_none=True) | {"subsets": self.subsets}


def cost(errors: list[float], target: float) -> float:
    """Iterations to the target, interpolated to give a slope; for a miss, more than the cap."""
    for k, error in enumerate(errors):
        if error <= target:
            return k and k - math.log(target / error) / math.log(errors[k - 1] / error)
    return CAP * min(errors) / target


def decided(errors: list[float], target: float, best: float) -> bool:
    """Whether a trial has arrived, or would lose even if its convergence never slowed."""
    k, horizon = len(errors) - 1, min(CAP, best)
    if min(errors) <= target or k >= horizon:
        return True
    if k < 2 * _WINDOW:
        return False
    rate = min(1, errors[k] / errors[k - _WINDOW])
    return errors[k] * rate ** ((horizon - k) / _WINDOW) > target * max(1, best / CAP)


class Baseline:
    """The trials of BSREM or SDP-P2 on one case, and how far each target's search has come."""

    def __init__(self, track: Track, name: str) -> None:
        self._track, self._name, self._path = track, name, track.folder / f"{name}.json"
        fresh = {target: {"lines": 0, "level": 0, "spent": 0} for target in TARGETS}
        saved = json.loads(self._path.read_text()) if self._path.exists() else {}
        self.trials: list[dict[str, Any]] = saved.get("trials", [])
        self.searches: dict[str, dict[str, Any]] = saved.get("searches", fresh)

    def ranked(self, target: str) -> list[tuple[float, Values]]:
        costs = [(cost(t["errors"], TARGETS[target]), t["values"]) for t in self.trials]
        return sorted(costs, key=lambda pair: pair[0])

    def _score(self, values: Values, target: str) -> float:
        goal, best = TARGETS[target], self.ranked(target)[0][0] if self.trials else math.inf
        trial = next((t for t in self.trials if t["values"] == values), None)
        if trial is None:
            self.trials.append(trial := {"values": values, "errors": []})
        if not (trial["errors"] and decided(trial["errors"], goal, best)):
            trial["errors"] = errors = []
            for point in self._track.run(self._name, values):
                errors.append(point.nrmsd)
                if decided(errors, goal, best):
                    break
            # Half of an iteration's time goes with the number of its subsets.
            self.searches[target]["spent"] += (len(errors) - 1) * (24 + values["subsets"]) // 48
        return cost(trial["errors"], goal)

    def _starts(self, bsrem: Values | None) -> list[Values]:
        """The paper's row, the derived one, and for SDP-P2 the best BSREM, which it contains."""
        track, starts = self._track, []
        for row in (track.papers_row(self._name), {}):
            full = sdp_parameters(track.problem, track.step(self._name, row))
            starts.append({key: getattr(full, key) for key in _TUNED[self._name]})
            starts[-1]["subsets"] = track.subsets
        if bsrem is None:
            return [*starts, starts[1] | {"lambda0": 2 * starts[1]["lambda0"], "a": 0.15}]
        plain = bsrem | _PLAIN
        return [plain | {"nu1": 0.7, "nu2": 1.4, "delta2": 1.5}, plain, *starts]

    def tune(self, budget: float, bsrem: "Baseline | None") -> None:
        """The looser target gets half of the budget, or all while no trial reaches it."""
        loose, tight = TARGETS

        def spent() -> float:
            return sum(progress["spent"] for progress in self.searches.values())

        def reached() -> bool:
            return bool(self.trials) and self.ranked(loose)[0][0] <= CAP

        def loose_is_done() -> bool:
            return spent() >= budget or (reached() and self.searches[loose]["spent"] >= budget / 2)

        self._search(loose, bsrem, loose_is_done)
        if reached():
            self._search(tight, bsrem, lambda: self.searches[tight]["spent"] >= budget / 2)

    def _search(self, target: str, bsrem: "Baseline | None", done: Callable[[], bool]) -> None:
        progress = self.searches[target]

        def over() -> bool:
            hopeless = progress["lines"] > 1 and self.ranked(target)[0][0] > _HOPELESS * CAP
            return done() or hopeless or progress["level"] == len(_TOLERANCES)

        if progress["lines"] and over():
            return
        # A longer run wants its steps to fall more slowly than the looser target's winner has them.
        leaders = [self.ranked(next(iter(TARGETS)))[0][1]] if self.trials else []
        slower = [values | {"a": values["a"] / 1.5} for values in leaders]
        for values in (*slower, *self._starts(bsrem.ranked(target)[0][1] if bsrem else None)):
            self._score(_rounded(values), target)
        names = ["subsets", *_TUNED[self._name]]
        if bsrem:  # its search has chosen the subsets, which can therefore wait
            names.append(names.pop(0))
        while True:
            start, first = _with_tail(self.ranked(target)[0][1]), progress["lines"] % len(names)
            for best in search(
                lambda values: self._score(_without_tail(values), target),
                {name: start[name] for name in names[first:] + names[:first]},
                _TOLERANCES[progress["level"]],
            ):
                progress["lines"] += 1
                progress["level"] += best.settled
                saved = {"trials": self.trials, "searches": self.searches}
                with replacing(self._path, unguarded=True) as stream:
                    stream.write(json.dumps(saved).encode())
                if over():
                    return

    def share(self, sdp: "Baseline") -> None:
        """Credit both BSREM and SDP-P2 with the trials that belong to either."""
        own = [trial | {"values": trial["values"] | _PLAIN} for trial in self.trials]
        for trial in sdp.trials:
            if trial["values"].items() >= _PLAIN.items():
                values = {k: v for k, v in trial["values"].items() if k not in _PLAIN}
                self.trials.append(trial | {"values": values})
        sdp.trials += own

    def winners(self, target: str) -> list[Values]:
        """The best trial, and the best of each smaller number of subsets: it may be quicker."""
        ranked = self.ranked(target)
        if ranked[0][0] > CAP:  # more subsets would only raise the bound on the seconds
            return [next(v for _, v in ranked if v["subsets"] <= self._track.subsets)]
        chosen = [ranked[0][1]]
        for iterations, values in ranked:
            if iterations <= CAP and values["subsets"] < chosen[-1]["subsets"]:
                chosen.append(values)
        return chosen


def _with_tail(values: Values) -> Values:
    """The late steps go as lambda0 x subsets / a. Held fixed, that leaves no diagonal valley."""
    return values | {"a": values["a"] / (values["lambda0"] * values["subsets"] / 24)}


def _without_tail(values: Values) -> Values:
    subsets = min(_SUBSETS, key=lambda count: abs(math.log(count / values["subsets"])))
    a = values["a"] * values["lambda0"] * subsets / 24
    return _rounded(values | {"subsets": subsets, "a": a})


def _rounded(values: Values) -> Values:
    return {k: v if k == "subsets" else float(f"{v:.3g}") for k, v in values.items()}


def race(track: Track, name: str, entries: dict[str, list[Values]]) -> dict[str, dict[str, Any]]:
    """For each target the fewest passes and seconds of its entries. A miss counts at the cap."""
    curves: dict[str, list[Point]] = {}
    results = {}
    for target, goal in reversed(TARGETS.items()):  # the longer run may serve both
        ends = []
        for values in entries[target]:
            if repr(values) not in curves:
                curves[repr(values)] = curve = []
                for point in track.run(name, values):
                    curve.append(point)
                    if point.nrmsd <= goal:
                        break
            curve = curves[repr(values)]
            ends.append((next((p for p in curve if p.nrmsd <= goal), curve[-1]), values))
        end, values = min(ends, key=lambda pair: (pair[0].nrmsd > goal, pair[0].passes))
        end = replace(end, seconds=min(point.seconds for point, _ in ends))
        results[target] = vars(end) | {"reached": end.nrmsd <= goal, "parameters": values}
    return {target: results[target] for target in TARGETS}


def measure(case: Case, group: str, arguments: argparse.Namespace) -> dict[str, Any]:
    track = Track(case, arguments.work, arguments.threads)
    entries: dict[str, dict[str, list[Values]]] = {n: {t: [{}] for t in TARGETS} for n in SOLVERS}
    baselines: dict[str, Baseline] = {}
    for name in _TUNED:
        if case is FULL_D710:
            entries[name] = {target: [track.papers_row(name)] for target in TARGETS}
            continue
        baseline = Baseline(track, name)
        budget = arguments.effort * _WEIGHTS[name] * _BUDGETS[track.kind]
        baseline.tune(budget, baselines.get("bsrem"))
        baselines[name] = baseline
    tuning = {name: {"trials": len(b.trials), **b.searches} for name, b in baselines.items()}
    if baselines:
        baselines["bsrem"].share(baselines["sdp-p2"])
    for name, baseline in baselines.items():
        entries[name] = {target: baseline.winners(target) for target in TARGETS}
    raced = () if arguments.tune_only else SOLVERS
    return {
        "name": case.name,
        "group": group,
        "kind": track.kind,
        "residual": track.residual,
        "tuning": tuning,
        "solvers": {name: race(track, name, entries[name]) for name in raced},
    }


def medians(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Over the cases: each solver's work, and its ratio to auto's, case by case."""

    def summary(name: str, target: str) -> dict[str, Any]:
        pairs = [(row["solvers"][name][target], row["solvers"]["auto"][target]) for row in rows]
        found: dict[str, Any] = {"misses": sum(not own["reached"] for own, _ in pairs)}
        for key in ("passes", "seconds"):
            found[key] = statistics.median(own[key] for own, _ in pairs)
            found[f"{key}_ratio"] = statistics.median(own[key] / auto[key] for own, auto in pairs)
        return found | {"reached": not found["misses"]}

    return {name: {target: summary(name, target) for target in TARGETS} for name in SOLVERS}


def markdown(rows: list[dict[str, Any]], middle: dict[str, Any] | None) -> Iterator[str]:
    def line(*cells: str) -> str:
        return f"| {' | '.join(cells)} |"

    def bound(result: dict[str, Any]) -> str:
        return "" if result["reached"] else "≥ "

    def work(solvers: dict[str, Any]) -> list[str]:
        results = [solvers[name][target] for target in TARGETS for name in SOLVERS]
        return [f"{bound(r)}{r['passes']:.1f} ({r['seconds']:.2f})" for r in results]

    grid = [row for row in rows if row["group"] == "grid"]
    yield "Data passes (seconds) to an NRMSD against the minimiser; ≥ marks a miss at the cap.\n"
    yield line("Case", "Residual", *(f"{name}, {t}" for t in TARGETS for name in SOLVERS))
    yield "|---" * (2 + len(TARGETS) * len(SOLVERS)) + "|"
    for count, row in enumerate(rows, 1):
        note = ", baselines with the paper's rows, not tuned" * (not row["tuning"])
        yield line(row["name"] + note, f"{row['residual']:.0e}", *work(row["solvers"]))
        if middle and count == len(grid):
            yield line(f"**Median of these {count}**", "", *work(middle))
    if not middle:
        return
    yield ""
    yield line("Median ratio to auto", "Passes", "Goal", "Seconds", "Misses")
    yield "|---" * 5 + "|"
    for name in SOLVERS[:-1]:
        for target, result in middle[name].items():
            ratios = [
                f"{bound(result)}{result[f'{key}_ratio']:.1f}" for key in ("passes", "seconds")
            ]
            goal = str(GOALS.get(name, {}).get(target, ""))
            yield line(f"{name}, {target}", ratios[0], goal, ratios[1], str(result["misses"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("--work", type=Path, required=True, help="the folder that keeps data and trials")
    add("--d710", action="store_true", help="add the full D710, with the paper's rows as baselines")
    add("--only", default="", metavar="TEXT", help="only the cases with this in their name")
    add("--effort", type=float, default=1, help="multiplies the budget for tuning")
    add("--tune-only", action="store_true", help="fill the folder, and time nothing")
    add("--threads", type=int, default=1)
    add("--json", action="store_true", help="print one JSON document")
    arguments = parser.parse_args()
    cases = [(case, "grid") for case in cases_2d() + cases_3d() + hard_cases() if not case.training]
    cases += [(case, "paper") for case in PAPER_CASES] + [(FULL_D710, "full")] * arguments.d710
    cases = [(case, group) for case, group in cases if arguments.only in case.name]
    if not cases:
        parser.error(f"no case has {arguments.only!r} in its name")
    rows = []
    for count, (case, group) in enumerate(cases, 1):
        print(f"{count} of {len(cases)}: {case.name}", file=sys.stderr, flush=True)
        with np.errstate(all="ignore"):  # trials may diverge
            rows.append(measure(case, group, arguments))
    if arguments.tune_only:
        return
    grid = [row for row in rows if row["group"] == "grid"]
    middle = medians(grid) if grid else None
    document = {"cap": CAP, "threads": arguments.threads, "cases": rows, "medians": middle}
    print(json_text(document).rstrip() if arguments.json else "\n".join(markdown(rows, middle)))


if __name__ == "__main__":
    main()
