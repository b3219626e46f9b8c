"""Large enough that every sweep over voxels and bins is really divided among threads."""

from functools import cache

import pytest
from geometries import distance
from oracles import iterated
from support import SMALL_TOF

from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image

SETTINGS = {
    "scanner": SMALL_TOF["scanner"] | {"rings": 24, "ring_pitch_mm": 8, "view_mashing": 2},
    "image": {"shape": 84, "fov_mm": 300},
    "input": {"phantom": "nema", "simulation": {"counts": 6e5}},
    "model.psf_fwhm_mm": 5,
    "prior.beta": 0.1,
}


def request_for(**algorithm):
    return load_request(None, None, as_changes(SETTINGS | {"algorithm": algorithm}))


@cache
def dataset():
    return Source(request_for(), 1).load()


@pytest.mark.parametrize(("name", "tof"), [("sdp-p2", False), ("auto", True)])
def test_threads_change_only_the_rounding_and_bits_repeat(name, tof):
    def result(threads):
        problem = Problem(request_for(name=name, subsets=2, tof=tof), dataset(), threads)
        solver = make_solver(problem, problem.stages[-1])
        image = iterated(solver, start_image(problem), 2).image
        return image, solver.objective.value(image)

    alone, shared, again = result(1), result(3), result(3)
    assert distance(shared[0], alone[0]) < 1e-4
    assert shared[1] == pytest.approx(alone[1], rel=1e-6)
    assert (shared[0].tobytes(), shared[1]) == (again[0].tobytes(), again[1])
