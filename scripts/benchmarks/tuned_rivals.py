"""Runs any solver towards a known minimiser, and tunes BSREM and SDP-P2 against that minimiser."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks import internals
from benchmarks.internals import Values
from benchmarks.solver_grid import Scan

LOOSE, TIGHT = TARGETS = 0.01, 0.003
CAP = 80
"""The most data passes after the set-up."""

_TUNED = {
    "bsrem": ("a", "lambda0"),
    "sdp-p2": ("a", "lambda0", "nu2", "nu1", "rho", "delta1", "delta2"),
}
_PLAIN = {"rho": 1, "delta1": 3, "delta2": 3, "nu1": 1, "nu2": 1}  # SDP-P2 with these is BSREM
_TOLERANCES = 0.5, 0.2, internals.TOLERANCE  # coarse first, since the budget may end the search
_SUBSETS = 6, 12, 24, 48, 96
_HOPELESS = 4  # times the target: a rival that ends further away is tuned no more
_WINDOW = 5  # iterations over which a trial's rate is judged


class Track:
    """One problem, its minimiser, and the set-up that every solver is charged with."""

    def __init__(self, scan: Scan, cap: int) -> None:
        self.config, self.cap, self.problem = scan.config, cap, scan.problem()
        self.system, self.start = self.problem.likelihood.system, self.problem.pilot.image
        self._set_up_views, self.subsets = (
            self.system.views_projected,
            self.problem.stages[0].subsets,
        )
        self._minimiser = internals.converge(self.problem.objective, self.start).image

    def stage(self, name: str, values: Values) -> internals.PlannedStage:
        row = dict(values)
        usual = internals.svrg_subsets(self.system.layout.views) if name == "svrg" else self.subsets
        subsets = row.pop("subsets", usual)
        parameters = internals.Parameters(**row)
        return internals.PlannedStage(
            name, subsets, self.cap, None, True, parameters, True, name == "auto"
        )

    def run(self, name: str, values: Values) -> Iterator[tuple[float, float]]:
        """The data passes and the NRMSD, from iteration 0 to the cap or to divergence."""
        stage, system = self.stage(name, values), self.system
        if name != "auto":
            # A run of its own would compute these sensitivities in place of the set-up's.
            self.problem.objective.subsets(stage.subsets)
        before = system.views_projected
        solver = internals.make_solver(self.problem, stage)
        state = solver.start(self.start)
        while math.isfinite(nrmsd := internals.relative_change(self._minimiser, state.image)):
            views = system.views_projected - before
            yield system.data_passes(self._set_up_views + views), nrmsd
            if system.data_passes(views) >= self.cap:
                return
            state = solver.iterate(state)

    def passes(self, name: str, values: Values, target: float) -> tuple[float, bool]:
        """The data passes to the target, or to the end, and whether the target was reached."""
        for passes, nrmsd in self.run(name, values):
            if nrmsd <= target:
                return passes, True
        return passes, False


@dataclass
class _Trial:
    values: Values
    errors: list[float]

    def cost(self, target: float) -> float:
        """Iterations to the target, interpolated to give a slope; for a miss, more than the cap."""
        for k, error in enumerate(self.errors):
            if error <= target:
                return k and k - math.log(target / error) / math.log(self.errors[k - 1] / error)
        return CAP * min(self.errors) / target

    def decided(self, target: float, best: float) -> bool:
        """Whether it has arrived, or would lose even if its convergence never slowed."""
        errors, k, horizon = self.errors, len(self.errors) - 1, min(CAP, best)
        if errors and (min(errors) <= target or k >= horizon):
            return True
        if k < 2 * _WINDOW:
            return False
        rate = min(1, errors[k] / errors[k - _WINDOW])
        return errors[k] * rate ** ((horizon - k) / _WINDOW) > target * max(1, best / CAP)


class Rival:
    """The trials of BSREM or SDP-P2 on one problem. SDP-P2 starts where `bsrem` has ended."""

    def __init__(self, track: Track, name: str, bsrem: Rival | None = None) -> None:
        self._track, self._name, self._bsrem = track, name, bsrem
        self._spent = dict.fromkeys(TARGETS, 0)
        self.trials: list[_Trial] = []

    def best(self, target: float) -> _Trial:
        return min(self.trials, key=lambda trial: trial.cost(target))

    def tune(self, budget: float) -> None:
        """The looser target gets half of the budget, or all while no trial reaches it.

        The budget is in iterations of 24 subsets.
        """

        def reached() -> bool:
            return self._least_cost(LOOSE) <= CAP

        self._search(LOOSE, lambda: self._spent[LOOSE] >= (budget / 2 if reached() else budget))
        if reached():
            self._search(TIGHT, lambda: self._spent[TIGHT] >= budget / 2)

    def share(self, sdp: Rival) -> None:
        """Credit both BSREM and SDP-P2 with the trials that belong to either."""
        as_sdp = [_Trial(trial.values | _PLAIN, trial.errors) for trial in self.trials]
        for trial in sdp.trials:
            if trial.values.items() >= _PLAIN.items():
                values = {key: v for key, v in trial.values.items() if key not in _PLAIN}
                self.trials.append(_Trial(values, trial.errors))
        sdp.trials += as_sdp

    def _least_cost(self, target: float) -> float:
        return self.best(target).cost(target) if self.trials else math.inf

    def _score(self, values: Values, target: float) -> float:
        least = self._least_cost(target)
        trial = next((trial for trial in self.trials if trial.values == values), None)
        if trial is None:
            self.trials.append(trial := _Trial(values, []))
        if not trial.decided(target, least):
            trial.errors = []
            for _, nrmsd in self._track.run(self._name, values):
                trial.errors.append(nrmsd)
                if trial.decided(target, least):
                    break
            # Half of an iteration's time goes with the number of its subsets.
            self._spent[target] += (len(trial.errors) - 1) * (24 + values["subsets"]) // 48
        return trial.cost(target)

    def _starts(self, target: float) -> list[Values]:
        """The paper's row, the derived one, and for SDP-P2 the best BSREM, which it contains."""
        track, starts = self._track, []
        for row in (internals.configured_row(track.config, self._name, track.subsets), {}):
            full = internals.sdp_parameters(track.problem, track.stage(self._name, row))
            tuned = {key: getattr(full, key) for key in _TUNED[self._name]}
            starts.append(tuned | {"subsets": track.subsets})
        if self._bsrem:
            plain = self._bsrem.best(target).values | _PLAIN
            starts = [plain | {"nu1": 0.7, "nu2": 1.4, "delta2": 1.5}, plain, *starts]
        else:
            starts.append(starts[1] | {"lambda0": 2 * starts[1]["lambda0"], "a": 0.15})
        if self.trials:
            # A longer run wants its steps to fall more slowly than the looser target's winner.
            leader = self.best(LOOSE).values
            starts.insert(0, leader | {"a": leader["a"] / 1.5})
        return starts

    def _search(self, target: float, spent: Callable[[], bool]) -> None:
        """Search along one parameter after another, to ever finer tolerances."""
        for values in self._starts(target):
            self._score(_rounded(values), target)
        # BSREM's search has chosen the subsets for SDP-P2, where they can therefore wait.
        tuned = _TUNED[self._name]
        names = (*tuned, "subsets") if self._bsrem else ("subsets", *tuned)
        lines = level = 0
        while True:
            start, first = _with_tail(self.best(target).values), lines % len(names)
            for best in internals.search(
                lambda values: self._score(_without_tail(values), target),
                {name: start[name] for name in names[first:] + names[:first]},
                _TOLERANCES[level],
            ):
                lines += 1
                level += best.settled
                hopeless = lines > 1 and self._least_cost(target) > _HOPELESS * CAP
                if spent() or hopeless or level == len(_TOLERANCES):
                    return


def _with_tail(values: Values) -> Values:
    """The late steps go as lambda0 x subsets / a. Held fixed, that leaves no diagonal valley."""
    return values | {"a": values["a"] / (values["lambda0"] * values["subsets"] / 24)}


def _without_tail(values: Values) -> Values:
    subsets = min(_SUBSETS, key=lambda count: abs(math.log(count / values["subsets"])))
    a = values["a"] * values["lambda0"] * subsets / 24
    return _rounded(values | {"subsets": subsets, "a": a})


def _rounded(values: Values) -> Values:
    return {key: v if key == "subsets" else float(f"{v:.3g}") for key, v in values.items()}
