"""The paper's 3D experiments, on simulated stand-ins for its patient and its ACR scan."""

from collections.abc import Iterator

import sdprecon
from reproduction import claims
from reproduction.claims import Claim, Statement
from reproduction.figures import Figure
from reproduction.panels import Runs, nrmsd_panel, objective_panel
from reproduction.race import Race
from reproduction.runs import Runner, Settings

_BASELINE, _SDP = "BSREM with the clinical schedule", "SDP-P2"
_ALGORITHMS = {_BASELINE: "bsrem", _SDP: "sdp-p2"}
_ACR_CONFIGS = {"non-TOF": "acr", "TOF": "acr_tof"}
_BEDS = (4, 6)
_ROIS = ("background", "teflon", "air", "water", "hot_8", "hot_12", "hot_16", "hot_25")
_REFERENCE = {"algorithm": {"name": "auto", "tolerance": 1e-4}}
_REPORTED = {"non-TOF": ("40-50 % less", 0.40), "TOF": ("35-50 % less", 0.35)}


def experiments(runner: Runner) -> Iterator[Claim | Figure]:
    cases: dict[tuple[str, str], Runs] = {}
    for bed in _BEDS:
        plain = _both(runner, f"bed{bed}", "whole_body", {"input.bed": bed})
        # The TOF protocol is the ACR config's; the torso and its prior come from the run above.
        torso = {key: plain[_SDP].record["config"][key] for key in ("input", "prior")}
        cases[f"bed {bed}", "non-TOF"] = _logs(plain)
        cases[f"bed {bed}", "TOF"] = _logs(_both(runner, f"bed{bed}_tof", "acr_tof", torso))
    for mode, config in _ACR_CONFIGS.items():
        reference = runner.run(f"{config}/reference", config, _REFERENCE)
        if reference.record["stopped"] != "tolerance":
            raise sdprecon.RunError(f"{reference.folder}: the reference did not converge")
        settings = {"output.reference": str(reference.folder)}
        cases["ACR", mode] = _logs(_both(runner, config, config, settings))
    yield from objective(cases)
    for mode, config in _ACR_CONFIGS.items():
        yield from acr_rois(f"{config}_rois", mode, cases["ACR", mode])


def objective(cases: dict[tuple[str, str], Runs]) -> Iterator[Claim | Figure]:
    for (scan, mode), runs in cases.items():
        reported, least = _REPORTED[mode]
        statement = Statement(
            "3D stand-in, iterations", reported + " (in the patient)" * (scan == "ACR"), least
        )
        race = Race(runs[_SDP], runs[_BASELINE])
        claim = claims.by_iterations(statement, f"{scan}, {mode}", race)
        gap = (race.finals - race.targets).mean()
        measured = f"{claim.measured}; objective {gap:+.0f}; an iteration costs {race.cost:.2f} x"
        yield Claim(statement, claim.case, measured, claim.gains)
    title = "Simulated stand-ins. Target: the last objective of BSREM with the clinical schedule"
    panels = [objective_panel(", ".join(case), runs, timed=False) for case, runs in cases.items()]
    yield Figure("objective_3d", title, "objective_above_target", panels)


def acr_rois(name: str, mode: str, runs: Runs) -> Iterator[Claim | Figure]:
    reported = "falls faster" + " (with TOF)" * (mode != "TOF")
    statement = Statement("ACR stand-in, NRMSD", reported)
    for roi in _ROIS:
        race = Race(runs[_SDP], runs[_BASELINE], f"nrmsd_{roi}")
        yield claims.by_nrmsd(statement, f"{roi}, {mode}", race)
    title = f"Simulated ACR phantom, {mode}: NRMSD by ROI (numbers: diameter in mm)"
    panels = [nrmsd_panel(roi, runs, f"nrmsd_{roi}") for roi in _ROIS]
    yield Figure(name, title, "nrmsd_percent", panels)


def _both(runner: Runner, scan: str, config: str, settings: Settings) -> dict[str, sdprecon.Run]:
    return {
        label: runner.run(f"{scan}/{name}", config, {**settings, "algorithm.name": name})
        for label, name in _ALGORITHMS.items()
    }


def _logs(runs: dict[str, sdprecon.Run]) -> Runs:
    return {label: [run.log()] for label, run in runs.items()}
