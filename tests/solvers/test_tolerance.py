"""Where `auto` stops, its estimate of the distance is right within a factor of 2, or it says so."""

import numpy as np
import pytest
from geometries import distance
from hypothesis import given
from hypothesis import strategies as st
from oracles import Case

import sdprecon
from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.solvers.converged import RESIDUAL, converge
from sdprecon.solvers.distance import body_ceiling

TOLERANCES = (0.01, 0.003, 0.001)
SCANNER = {"geometry": "parallel", "views": 48, "bins": 48, "bin_size_mm": 6.0}
IMAGE = {"shape": 40, "fov_mm": 240}
X, Y = np.meshgrid(*[np.linspace(-117, 117, 40)] * 2, indexing="ij")
DISC = (np.hypot(X, Y) < 80)[..., None]


def stops(problem, minimiser):
    """Estimate over truth, the truth over the tolerance, and the doubt, at each tolerance."""
    solver = make_solver(problem, problem.stages[-1])
    state = solver.start(start_image(problem))
    for tolerance in TOLERANCES:
        while max((left := solver.remaining(state)).whole, left.body) > tolerance:
            assert state.iteration < 300
            state = solver.iterate(state)
        truth = distance(state.image, minimiser)
        yield left.whole / truth, truth / tolerance, left.doubt


def solved(activity, counts, **settings):
    trues = sdprecon.Projector(SCANNER, IMAGE).forward(activity.astype(np.float32)).astype(float)
    background = 0.3 * counts / trues.size
    measured = np.random.default_rng(0).poisson(0.7 * counts * trues / trues.sum() + background)
    return sdprecon.solve(
        measured, SCANNER, IMAGE, background=background, settings=settings, threads=1
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"beta": 0.3},
        {"counts": 3e3},
        {"background_share": 0},
        {"psf_fwhm_mm": 14, "beta": 0.1},
    ],
)
@pytest.mark.parametrize("kind", ["2d", "3d"])
def test_the_estimate_against_the_independent_minimiser(kind, settings):
    case = Case(kind, **settings)
    for ratio, truth, doubt in stops(case.problem(), case.minimiser):
        assert 1 / 2 < ratio < 2 or (doubt and 1 / 3 < ratio < 3)
        assert truth < 3


@pytest.mark.parametrize("config", ["brain_high.yaml", "brain_low.yaml"])
def test_the_estimate_on_the_papers_brain_needs_no_excuse(config):
    request = load_request(config, None, as_changes({"algorithm": {"name": "auto"}}))
    problem = Problem(request, Source(request, 1).load(), 1)
    reference = converge(problem.objective, start_image(problem), 24)
    assert reference.residual <= RESIDUAL
    for ratio, _, doubt in stops(problem, reference.image):
        assert 1 / 2 < ratio < 2
        assert doubt is None


def test_an_ordinary_scan_stops_soon_and_without_a_warning():
    record = solved(DISC, 1e6).record
    assert (record["stopped"], record["distance_doubt"]) == ("tolerance", None)
    assert not record["doubts"]
    assert record["final"]["data_passes"] < 12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "beta", "cause"), [(1e6, 0, "weak"), (1e6, 1e6, "outweighs"), (1e11, None, "weak")]
)
def test_an_extreme_prior_does_not_stop_far_away_and_warns(counts, beta, cause):
    stopped = solved(DISC, counts, **{"prior.beta": beta})
    if stopped.record["stopped"] == "tolerance":
        iterations = 3 * stopped.record["final"]["iteration"]
        long = solved(DISC, counts, **{"prior.beta": beta, "algorithm.iterations": iterations})
        assert distance(stopped.image, long.image) < 0.009
    assert cause in stopped.record["distance_doubt"]
    assert any("cannot tell" in warning for warning in stopped.record["doubts"])


@pytest.mark.parametrize("heat", [100, 1000, 10000])
def test_a_hot_spot_does_not_hide_the_body(heat):
    spot = np.hypot(X - 30, Y)[..., None]
    activity, body = np.where(spot < 7, heat, DISC), DISC & (spot > 25)
    stopped, long = solved(activity, 5e6), solved(activity, 5e6, **{"algorithm.iterations": 80})
    assert stopped.record["stopped"] == "tolerance"
    assert distance(stopped.image[body], long.image[body]) < 0.006


@given(st.floats(1e-6, 1e6), st.floats(3, 1e3), st.sampled_from([1, 128]))
def test_the_ceiling_is_twice_the_body_whatever_the_spot_and_the_unit(level, heat, slices):
    image = np.where(np.hypot(X, Y)[..., None] < 5, heat, DISC).repeat(slices, axis=2)
    assert body_ceiling(np.float32(level * image)) == pytest.approx(2 * level, rel=1e-5)
