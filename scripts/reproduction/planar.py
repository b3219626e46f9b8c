"""The paper's 2D experiments, with the parameters of the bundled configs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

from reproduction import claims
from reproduction.claims import Claim, Statement
from reproduction.figures import Figure
from reproduction.panels import Runs, angle_panel, nrmsd_panel, objective_panel
from reproduction.race import Log, Race
from reproduction.runs import Runner, Settings

_COUNTS, _SUBSETS = ("high", "low"), (12, 24)
_SDP = ("SDP-P1", "SDP-P2")
_ITERATIONS, _LONG_ITERATIONS = 40, 200
_ROIS = ("hot_4", "hot_6", "hot_12", "hot_14", "cold_8", "cold_10", "background", "all")

Results = Iterator[Claim | Figure]


@dataclass(frozen=True)
class Study:
    """`brain` holds the settings that replace the generated brain, if any."""

    runner: Runner
    seeds: int
    brain: Settings
    iterations: int = _ITERATIONS
    angles: bool = False

    def log(self, config: str, label: str, subsets: int, seed: int) -> Log:
        settings = {
            **(self.brain if config.startswith("brain") else {}),
            "input.simulation.seed": seed,
            "algorithm.name": label.lower(),
            "algorithm.subsets": subsets,
            "algorithm.iterations": self.iterations,
            "output.gradient_angles": self.angles,
        }
        name = f"{label.lower()}_{subsets}x{self.iterations}" + "_angles" * self.angles
        return self.runner.run(f"{config}/seed{seed}/{name}", config, settings).log()

    def runs(self, config: str, subsets: int, labels: Sequence[str] = ("BSREM", *_SDP)) -> Runs:
        """The algorithms take turns, so that those compared meet the same load on the machine."""
        logs: dict[str, list[Log]] = {label: [] for label in labels}
        for seed, label in product(range(self.seeds), labels):
            logs[label].append(self.log(config, label, subsets, seed))
        return logs

    def brain_cases(self) -> dict[str, Runs]:
        return {
            f"{counts} counts, {subsets} subsets": self.runs(f"brain_{counts}", subsets)
            for counts, subsets in product(_COUNTS, _SUBSETS)
        }


def experiments(runner: Runner, seeds: int, brain: Settings) -> Results:
    study = Study(runner, seeds, brain)
    yield from gradient_angles(replace(study, angles=True))
    yield from preconditioners(study)
    cases = study.brain_cases()
    yield from global_nrmsd(cases)
    yield from one_solution(replace(study, seeds=1, iterations=_LONG_ITERATIONS))
    yield from objective(cases)
    yield from uniform_rois(study)


def gradient_angles(study: Study) -> Results:
    statement = Statement("Gradient angles", "smaller in smooth areas")
    runs = study.runs("brain_high", 24, _SDP)
    for label, logs in runs.items():
        yield claims.by_angles(statement, label, logs)
    title = "Angle between successive subset gradients: brain, high counts, 24 subsets"
    panels = [angle_panel(label, logs) for label, logs in runs.items()]
    yield Figure("gradient_angles", title, "angle_degrees", panels)


def preconditioners(study: Study) -> Results:
    labels = ("SDP-M1", "SDP-P1", "BSREM", "SDP-P2", "SDP-M2")  # BSREM is timed here for later
    cases = {subsets: study.runs("brain_high", subsets, labels) for subsets in _SUBSETS}
    pairs = {
        (f"P{n} against M{n}, {subsets} subsets", reported): {
            label: runs[label] for label in (f"SDP-M{n}", f"SDP-P{n}")
        }
        for n, reported in ((1, "25-30 % less"), (2, "25 % less"))
        for subsets, runs in cases.items()
    }
    for measure, judge in (("iterations", claims.by_iterations), ("time", claims.by_time)):
        for (case, reported), runs in pairs.items():
            momentum, preconditioned = runs.values()
            statement = Statement(f"Preconditioners, {measure}", reported, 0.25)
            yield judge(statement, case, Race(preconditioned, momentum))
    title = f"Brain, high counts. Target: M1's or M2's objective at {study.iterations} iterations"
    panels = [objective_panel(case, runs, timed=True) for (case, _), runs in pairs.items()]
    yield Figure("preconditioners", title, "objective_above_target", panels, timed=True)


def global_nrmsd(cases: dict[str, Runs]) -> Results:
    statement = Statement("Global NRMSD", "falls faster")
    for (case, runs), label in product(cases.items(), _SDP):
        race = Race(runs[label], runs["BSREM"], "nrmsd")
        yield claims.by_nrmsd(statement, f"{label}, {case}", race)
    panels = [nrmsd_panel(case, runs) for case, runs in cases.items()]
    yield Figure("global_nrmsd", "Brain: NRMSD of the whole image", "nrmsd_percent", panels)


def one_solution(study: Study) -> Results:
    # No finite run shows a limit; an error that goes on to halve is the evidence asked for.
    statement = Statement("One solution", "all approach the reference", 0.5)
    cases = study.brain_cases()
    for case, runs in cases.items():
        logs = [log for seeds in runs.values() for log in seeds]
        yield claims.by_approach(statement, case, logs, _ITERATIONS)
    panels = [nrmsd_panel(case, runs) for case, runs in cases.items()]
    yield Figure("one_solution", "Brain: longer runs on the first seed", "nrmsd_percent", panels)


def objective(cases: dict[str, Runs]) -> Results:
    title = f"Brain. Target: BSREM's objective at {_ITERATIONS} iterations"
    for measure, judge in (("iterations", claims.by_iterations), ("time", claims.by_time)):
        statement = Statement(f"Objective, {measure}", "factor of about 2", 1 - 1 / 1.8)
        for (case, runs), label in product(cases.items(), _SDP):
            yield judge(statement, f"{label}, {case}", Race(runs[label], runs["BSREM"]))
        timed = measure == "time"
        panels = [objective_panel(case, runs, timed=timed) for case, runs in cases.items()]
        yield Figure(f"objective_{measure}", title, "objective_above_target", panels, timed)


def uniform_rois(study: Study) -> Results:
    statement = Statement("Uniform phantom, NRMSD", "falls faster")
    runs = study.runs("uniform_high", 24)
    for roi, label in product(_ROIS, _SDP):
        race = Race(runs[label], runs["BSREM"], f"nrmsd_{roi}")
        yield claims.by_nrmsd(statement, f"{label}, {roi}", race)
    title = "Uniform phantom, high counts, 24 subsets: NRMSD by ROI (numbers: radius in pixels)"
    panels = [nrmsd_panel(roi, runs, f"nrmsd_{roi}") for roi in _ROIS]
    yield Figure("uniform_rois", title, "nrmsd_percent", panels)
