"""Every convergent solver against the minimiser that L-BFGS-B finds for a separate objective."""

from functools import cache

import numpy as np
import pytest
from geometries import distance, places
from oracles import GEOMETRIES, Case, iterated

from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.solvers.auto import state as auto_state
from sdprecon.solvers.converged import RESIDUAL, converge, optimality_residual

HARD = {
    "no prior": {"beta": 0, "counts": 2e6},
    "a strong prior": {"beta": 300},
    "no background": {"background_share": 0},
    "dead bins": {"dead_share": 0.3},
    "a psf": {"psf_fwhm_mm": 14},
    "a point": {"point": True},
    "a point and nothing else": {"point": True, "background_share": 0, "beta": 0},
    "few counts": {"counts": 3e3},
    "few counts and no background": {"counts": 3e3, "background_share": 0},
}


@cache
def usual(kind):
    return Case(kind, beta=3)


def with_defaults(case, **algorithm):
    problem = case.problem(**algorithm)
    return make_solver(problem, problem.stages[-1]), start_image(problem)


@pytest.mark.parametrize("name", ["bsrem", "sdp-p1", "sdp-p2", "sdp-m1", "sdp-m2"])
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_relaxed_solvers_keep_approaching_the_minimiser(kind, name):
    case = usual(kind)
    solver, start = with_defaults(case, name=name, subsets=4)
    early = state = iterated(solver, start, 15)
    while state.iteration < 120:
        state = solver.iterate(state)
    before, after = (distance(s.image, case.minimiser) for s in (early, state))
    assert after < min(0.015, 0.6 * before)


@pytest.mark.parametrize(("name", "close"), [("svrg", 5e-3), ("auto", 1e-4)])
@pytest.mark.parametrize("subsets", [4, 7])
@pytest.mark.parametrize("kind", GEOMETRIES)
def test_variance_reduced_solvers_reach_the_minimiser(kind, subsets, name, close):
    case = usual(kind)
    image = iterated(*with_defaults(case, name=name, subsets=subsets), 40).image
    # With TOF the sensitivity comes from the other projector, which moves the minimiser a little.
    assert distance(image, case.minimiser) < close + 2e-3 * (kind == "tof")


@pytest.mark.parametrize(
    ("kind", "name"), [(k, n) for k in GEOMETRIES for n in HARD if (k, n) != ("3d", "no prior")]
)
@pytest.mark.slow
def test_auto_on_hard_data(kind, name):
    case = Case(kind, **HARD[name])
    image = iterated(*with_defaults(case), 50).image
    assert image.min() >= 0
    assert not image[~case.support].any()
    assert distance(image, case.minimiser) < (3e-3 if kind == "tof" else 1e-3)
    assert np.abs(image - case.minimiser).max() < 0.01 * case.minimiser.max()


def test_auto_on_3d_data_that_hardly_determine_the_image():
    case = Case("3d", beta=0)
    assert distance(iterated(*with_defaults(case), 200).image, case.minimiser) < 0.01


@pytest.mark.parametrize("beta", [0, 3])
@pytest.mark.parametrize("background_share", [0, 0.3])
def test_auto_thaws_voxels_that_start_at_zero(background_share, beta):
    case = Case(beta=beta, background_share=background_share)
    solver, start = with_defaults(case)
    holed = start * (places(case.grid)[0] < 0)
    assert distance(iterated(solver, holed, 150).image, case.minimiser) < 2e-3


@pytest.mark.parametrize("factor", [4, 30])
@pytest.mark.parametrize("kind", ["2d", "3d"])
def test_auto_recovers_from_too_long_a_step(kind, factor, monkeypatch):
    case = usual(kind)
    monkeypatch.setattr(auto_state, "_STEP", factor * auto_state._STEP)
    solver, start = with_defaults(case)
    state, errors = solver.start(start), []
    for _ in range(80):
        state = solver.iterate(state)
        errors.append(distance(state.image, case.minimiser))
    assert np.isfinite(errors).all()
    assert max(errors) > distance(start, case.minimiser)
    assert errors[-1] < 1e-3


@pytest.mark.parametrize("kind", ["2d", "3d"])
def test_the_converged_reference_is_the_minimiser_and_only_that_has_no_residual(kind):
    case = usual(kind)
    objective = case.objective()
    found = converge(objective, case.flat(), 6)
    assert found.residual <= RESIDUAL
    assert distance(found.image, case.minimiser) < 1e-4
    assert optimality_residual(objective, case.minimiser.astype(np.float32)) <= RESIDUAL
    holed = found.image * (found.image < found.image.max())
    for wrong in (1.01 * found.image, holed):
        assert optimality_residual(objective, wrong) > 100 * RESIDUAL
