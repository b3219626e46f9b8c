"""Find the values in the bundled clinical configs: their beta, and their rows of parameters.

    python scripts/tune_clinical.py beta
    python scripts/tune_clinical.py rows --work DIR [--rings N] [--algorithms A ...] [--threads N]

`beta` finds the beta that gives 10 % noise in the liver of bed 4, from two realisations. `rows`
tunes each algorithm on the ACR phantom's rods, without TOF and then with it, for the fewest
iterations to the clinical schedule's last objective. Run again, it goes on where it stopped.
"""

import argparse
import json
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from reproduction.stand_in import CONFIGS, RINGS, TRAINING, prior_settings, scan_settings
from scipy.ndimage import binary_erosion

import sdprecon
from sdprecon.config.request import Request, as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import run_stages, start_image
from sdprecon.system.resources import choose_threads

_NOISE, _CLOSE = 0.1, 0.03
_PRECISION = {"non-TOF": 0.05, "TOF": 0.2}  # a trial with TOF costs more, and its optimum is flat
_SLOPE = 0.6  # the noise falls about as beta to this power
# The rows that the searches begin at, which are the paper's.
_PAPER = {"lambda0": 1.6, "a": 1 / 4, "rho": 2.2, "delta1": 0.1, "delta2": 1.6}
_PAPER_TOF = {"lambda0": 1.1, "a": 1 / 3, "rho": 2.4, "delta1": 0.6, "delta2": 1.6}
_WEIGHTS = {"nu1": 0.6, "nu2": 1.25, "j0": 0}
_P2_STARTS = {"non-TOF": _PAPER | _WEIGHTS, "TOF": _PAPER_TOF | _WEIGHTS}


def request_of(mode: str, settings: dict[str, Any]) -> Request:
    return load_request(CONFIGS[mode], None, as_changes(settings))


def find_beta(threads: int) -> None:
    """The liver is where the truth has the value of its ROI, two voxels clear of anything else."""
    base, beta = {**scan_settings("bed 4"), "algorithm": {}}, 4.0
    datasets = [
        Source(request_of("non-TOF", base | {"input.simulation.seed": seed}), threads).load()
        for seed in (1, 2)
    ]
    while True:
        request, images = request_of("non-TOF", base | {"prior.beta": beta}), []
        for dataset in datasets:
            problem = Problem(request, dataset, threads)
            images.append(Loop(problem, Checkpoint({}, threads)).run(None)[0].image)
        truth = problem.images.truth
        level = np.median(truth[problem.images.rois["background"]])
        liver = binary_erosion(np.isclose(truth, level, rtol=1e-3), iterations=2, border_value=1)
        values = np.array(images)[:, liver]
        noise = math.sqrt(values.var(axis=0, ddof=1).mean()) / values.mean()
        print(f"beta {beta:g}: {noise:.1%} noise in {liver.sum()} voxels of the liver", flush=True)
        if abs(noise / _NOISE - 1) < _CLOSE:
            return
        beta = float(f"{beta * (noise / _NOISE) ** (1 / _SLOPE):.2g}")


def clinical_target(mode: str, settings: dict[str, Any], path: Path, threads: int) -> float:
    """The objective at which the clinical schedule ends; `path` remembers it."""
    if not path.exists():
        request = request_of(mode, settings | {"algorithm.name": "bsrem"})
        problem = Problem(request, Source(request, threads).load(), threads)
        image = run_stages(problem, problem.stages, start_image(problem))
        path.write_text(repr(problem.objective.value(image)))
    return float(path.read_text())


def find_rows(name: str, rings: int, work: Path, threads: int) -> None:
    """With TOF, the iterations without it that come first take the row that was just found."""
    work.mkdir(parents=True, exist_ok=True)
    scan, earlier = {**scan_settings(TRAINING, rings), **prior_settings(rings)}, {}
    for mode, config in CONFIGS.items():
        stem, row = f"{mode}_{rings}_rings", f"parameters.{name}.24"
        start = {f"algorithm.{row}": _P2_STARTS[mode]} if name == "sdp-p2" else {}
        if not (result := work / f"{name}_{stem}.json").exists():
            found = sdprecon.tune(
                config=config, settings=scan | start | earlier | {"algorithm.name": name},
                target=clinical_target(mode, scan, work / f"target_{stem}.txt", threads),
                precision=_PRECISION[mode], out=result.with_suffix(".yaml"), force=True,
                threads=threads,
            )  # fmt: skip
            result.write_text(json.dumps(found))
        print(name, mode, text := result.read_text(), flush=True)
        fixed = {"j0": 0} if start else {}
        earlier = {f"algorithm.before.1.{row}": json.loads(text)["parameters"] | fixed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    add = parser.add_argument
    add("part", choices=("beta", "rows"))
    add("--work", type=Path, default=Path("tuning"), metavar="DIR")
    add("--rings", type=int, default=RINGS, help="tune on a shorter scanner, which is quicker")
    add("--algorithms", nargs="+", default=["sdp-p2", "bsrem"], choices=("sdp-p2", "bsrem"))
    add("--threads", type=int)
    arguments = parser.parse_args()
    threads = choose_threads(arguments.threads)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    if arguments.part == "beta":
        find_beta(threads)
    else:
        for name in arguments.algorithms:
            find_rows(name, arguments.rings, arguments.work, threads)


if __name__ == "__main__":
    main()
