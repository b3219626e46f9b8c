"""Where `auto` stops, its estimate of the remaining distance is right within a factor of 3."""

import pytest
from geometries import distance
from oracles import Case

from sdprecon.config.request import as_changes, load_request
from sdprecon.datasets.sources import open_source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.solvers.converged import RESIDUAL, converge

TOLERANCES = (0.01, 0.003, 0.001)


def assert_right_at_each_stop(problem, minimiser):
    solver = make_solver(problem, problem.stages[-1])
    state = solver.start(start_image(problem))
    for tolerance in TOLERANCES:
        while solver.remaining(state) > tolerance:
            assert state.iteration < 300
            state = solver.iterate(state)
        assert 1 / 3 < solver.remaining(state) / distance(state.image, minimiser) < 3


@pytest.mark.parametrize(
    "settings",
    [{"beta": 0.3}, {"counts": 3e3}, {"background_share": 0}, {"psf_fwhm_mm": 14, "beta": 0.1}],
)
@pytest.mark.parametrize("kind", ["2d", "3d"])
def test_the_estimate_against_the_independent_minimiser(kind, settings):
    case = Case(kind, **settings)
    assert_right_at_each_stop(case.problem(), case.minimiser)


@pytest.mark.parametrize("config", ["brain_high.yaml", "brain_low.yaml"])
def test_the_estimate_on_the_papers_brain(config):
    request = load_request(config, None, as_changes({"algorithm": {"name": "auto"}}))
    problem = Problem(request, open_source(request, 1).load(0), 1)
    reference = converge(problem.objective, start_image(problem), 24)
    assert reference.residual <= RESIDUAL
    assert_right_at_each_stop(problem, reference.image)
