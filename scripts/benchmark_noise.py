"""How near `prior.noise` comes to the noise of independent realisations, and what it costs.

    python scripts/benchmark_noise.py [--only TEXT] [--noise N ...] [--threads N]

Beta is found on one realisation. Others are then reconstructed with it, and the noise is the root
mean square of their voxels' standard deviations over the mean, in a uniform region. The cost is the
work to set up, find beta and solve, over that of the same with beta given. The exit status is 1 if
a noise is more than 20 % off.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from sdprecon import InputError
from sdprecon.compute.jit import working_clock
from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import open_source
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.problem import Problem
from sdprecon.system.notices import collected_warnings

Settings = dict[str, Any]
Cost = tuple[float, int]  # seconds, and views projected

_LIMIT = 0.2
_RINGS = {
    "detectors": 256,
    "radius_mm": 400,
    "bins": 97,
    "rings": 8,
    "ring_pitch_mm": 10,
    "span": 2,
}
_TOF = {"tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}}
_CLINICAL = {"model.psf_fwhm_mm": 6, "prior.kappa": "computed"}


def cases() -> Iterator[tuple[str, Settings, int]]:
    """Each case's name and settings, and how many realisations measure its noise."""
    for counts in (1e5, 1e6, 1e7):
        plain = {"input.simulation.counts": counts, "input.phantom": "uniform"}
        yield f"2D uniform {counts:g}", plain | {"image.shape": 128}, 8
    for counts in (5e5, 5e6, 5e7):
        volume = {"input.simulation.counts": counts, "image": {"shape": 72, "fov_mm": 360}}
        uniform, nema = (volume | {"input.phantom": name} for name in ("uniform", "nema"))
        yield f"3D uniform {counts:g}", uniform | {"scanner": _RINGS}, 2
        yield f"3D nema, PSF and kappa {counts:g}", nema | {"scanner": _RINGS} | _CLINICAL, 2
        yield f"TOF nema {counts / 2:g}", nema | {
            "scanner": _RINGS | _TOF, "input.simulation.counts": counts / 2
        }, 2  # fmt: skip


def solved(settings: Settings, seed: int, threads: int) -> tuple[Problem, np.ndarray, Cost]:
    """The problem, the image of a default run, and the work that it took."""
    base = {"algorithm": {}, "model": {}, "prior": {}, "output": {}, "input.simulation.seed": seed}
    request = load_request("uniform_high.yaml", None, as_changes(base | settings))
    dataset = open_source(request, threads).load(0)
    began = working_clock()
    with collected_warnings():
        problem = Problem(request, dataset, threads)
        state, _ = Loop(problem, Checkpoint({}, threads)).run(None)
    return (
        problem,
        state.image,
        (working_clock() - began, problem.likelihood.system.views_projected),
    )


def uniform_region(truth: np.ndarray) -> np.ndarray:
    """The voxels of the commonest activity, three voxels clear of any other and of the ends."""
    values, numbers = np.unique(truth[truth > 0], return_counts=True)
    region = np.isclose(truth, values[numbers.argmax()], rtol=1e-3)
    return binary_erosion(region, np.ones((3, 3, min(3, truth.shape[2]))), iterations=3)


def measure(settings: Settings, wanted: float, count: int, threads: int) -> tuple[float, str]:
    """The measured noise over the wanted one, and the rest of the table's row."""
    problem, _, cost = solved(settings | {"prior.noise": wanted}, 0, threads)
    given = settings | {"prior.beta": problem.objective.beta}
    runs = [solved(given, seed + 1, threads)[1:] for seed in range(count)]
    images, plain = zip(*runs, strict=True)
    mean, variance = np.mean(images, axis=0), np.var(images, axis=0, ddof=1)
    regions = uniform_region(problem.images.truth), problem.images.rois["background"]
    whole, roi = (np.sqrt(variance[r].mean()) / mean[r].mean() / wanted for r in regions)
    seconds, passes = np.divide(cost, np.median(plain, axis=0))
    return whole, f"{roi:.2f} | {problem.objective.beta:g} | {seconds:.1f} | {passes:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    parser.add_argument("--noise", type=float, nargs="+", default=[0.05, 0.1, 0.2])
    parser.add_argument("--threads", type=int, default=1)
    arguments, missed = parser.parse_args(), False
    print("case | asked | measured over asked | in the ROI | beta | cost in time | in passes")
    for name, settings, count in (case for case in cases() if arguments.only in case[0]):
        for wanted in arguments.noise:
            try:
                ratio, rest = measure(settings, wanted, count, arguments.threads)
            except InputError as error:
                print(name, wanted, error, sep=" | ", flush=True)
                continue
            missed |= abs(ratio - 1) > _LIMIT
            print(name, wanted, f"{ratio:.2f}", rest, sep=" | ", flush=True)
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
