"""The warning about voxels that a long step has left near t."""

import numpy as np
import pytest
from support import SMALL_2D, write_config

import sdprecon
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem.problem import Problem
from sdprecon.solvers.converged import converge
from sdprecon.solvers.sdp import stuck_voxels

ROW = {"lambda0": 1, "a": 1, "rho": 1, "delta1": 1, "delta2": 1, "nu1": 1, "nu2": 1}


@pytest.mark.parametrize("beta", [0.02, 0.5])
def test_planted_specks_are_counted_and_the_minimisers_own_dark_voxels_are_not(tmp_path, beta):
    request = load_request(write_config(tmp_path, SMALL_2D), None, [f"prior.beta={beta}"])
    problem = Problem(request, Source(request, 1).load(), 1)
    image = converge(problem.objective, problem.pilot.image).image
    assert stuck_voxels(problem.objective, image) == 0
    level = np.median(image[problem.images.rois["background"]])
    places = np.argwhere(problem.images.rois["background"] & (image > 0.8 * level))[[0, -1]]
    image[tuple(places.T)] = 1e-4 * level
    assert stuck_voxels(problem.objective, image) == 2


@pytest.mark.parametrize(
    ("earlier", "main", "advice"),
    [
        ({}, {}, None),
        ({}, {"delta1": 0.05}, "raise delta1 towards delta2 in algorithm.parameters.sdp-p2.6"),
        ({"delta1": 0.05}, {}, "raise delta1 towards delta2 in algorithm.before.0.parameters"),
    ],
)
def test_a_run_names_the_parameter(tmp_path, earlier, main, advice):
    def rows(changes):
        return {"sdp-p2": {6: ROW | changes}}

    algorithm = SMALL_2D["algorithm"] | {
        "before": [{"iterations": 1, "parameters": rows(earlier)}], "parameters": rows(main)
    }  # fmt: skip
    config = write_config(tmp_path, SMALL_2D | {"algorithm": algorithm})
    run = sdprecon.reconstruct(config=config, out=tmp_path / "run", threads=1)
    said = [doubt for doubt in run.record["doubts"] if "stuck near t" in doubt]
    assert [advice in doubt for doubt in said] == [True] * bool(advice)
