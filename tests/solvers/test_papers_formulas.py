"""The solvers, as a config sets them up, against the paper's equations copied line by line."""

import numpy as np
import pytest
from geometries import distance
from oracles import Case, iterated

from sdprecon.solvers.osem import Osem
from sdprecon.solvers.sdp import Sdp, SdpParameters

M, ITERATIONS, T = 4, 3, 1e-3
SCHEDULE = {"lambda0": 0.9, "a": 0.4}
RATIONAL = {"rho": 2.2, "delta1": 3, "delta2": 2.5}
WEIGHTS = {"nu1": 0.6, "nu2": 1.5, "j0": 2, "j1": 7}
ROWS = {
    "bsrem": SCHEDULE,
    "sdp-m1": SCHEDULE,
    "sdp-m2": SCHEDULE | RATIONAL,
    "sdp-p1": SCHEDULE | WEIGHTS,
    "sdp-p2": SCHEDULE | RATIONAL | WEIGHTS,
}


def papers_iterates(case, name, f, U, lambda0, a, rho=0, delta1=0, delta2=0, **weights):
    """Gives the images, and how often P_t met the lower and the upper bound."""
    A_T_1 = case.back(np.ones(len(case.measured)))
    p = np.where(A_T_1 > 0, A_T_1 / M, 1 / M)
    t_ki, nu, images, met = 1, 1, [], np.zeros(2, int)
    for k in range(ITERATIONS):
        for i in range(1, M + 1):
            t_next = (1 + np.sqrt(1 + 4 * t_ki**2)) / 2
            alpha = 1
            if name in ("sdp-p1", "sdp-m1"):
                alpha = 1 + (t_ki - 1) / t_next
            if name in ("sdp-p2", "sdp-m2"):
                alpha = (rho * (k * M + i - 1) + delta2) / (k * M + i - 1 + delta1)
            t_ki = t_next
            if name in ("sdp-p1", "sdp-p2") and weights["j0"] < k * M + i <= weights["j1"]:
                grad = np.sqrt(sum(part**2 for part in np.gradient(f.squeeze()))).reshape(f.shape)
                mu = np.maximum(0.01, grad / f.mean())
                nu = np.minimum(weights["nu2"], np.maximum(mu.mean() / mu, weights["nu1"]))
            S = np.where(f < U / 2, f / p, (U - f) / p)
            f = f - lambda0 / (a * k + 1) * alpha * nu * S * case.phi(f, i - 1, M)[1]
            met += np.sum(f[case.support] <= 0), np.sum(f >= U)
            f = np.where(f <= 0, T, np.where(f >= U, U - T, f)) * case.support
        images.append(f)
    return images, met


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("kind", ["2d", "3d"])
@pytest.mark.parametrize("name", ROWS)
def test_the_first_subiterations(name, kind, bounded):
    case = Case(kind)
    upper = 0.6 * float(case.truth.max()) if bounded else None
    solver = case.solver(name=name, subsets=M, t=T, upper=upper, parameters={name: {M: ROWS[name]}})
    expected, _ = papers_iterates(case, name, case.flat(), upper or 1e30, **ROWS[name])
    state = solver.start(case.flat())
    for image in expected:
        before, kept = state, state.image.copy()
        state = solver.iterate(state)
        assert distance(state.image, image) < 1e-4
        assert np.array_equal(before.image, kept)
    if bounded:
        assert np.sum(state.image > upper / 2) > 10


def test_long_steps_meet_both_bounds():
    case = Case()
    upper, row = 0.4 * float(case.truth.max()), {"lambda0": 6, "a": 10}
    expected, met = papers_iterates(case, "bsrem", case.flat(), upper, **row)
    solver = Sdp(case.objective(), M, SdpParameters("one", False, t=T, upper=upper, **row))
    assert met.min() > 10
    found = iterated(solver, case.flat(), ITERATIONS).image
    np.testing.assert_allclose(found, expected[-1], rtol=0.01, atol=T / 10)


@pytest.mark.parametrize("subsets", [1, 5])
@pytest.mark.parametrize("kind", ["2d", "3d", "tof"])
def test_osem(kind, subsets):
    case = Case(kind, psf_fwhm_mm=10)
    f = case.flat().astype(float)
    for i in 2 * list(range(subsets)):
        rows, mean = case.rows(i, subsets), case.forward(f) + case.background
        seen = case.back(rows * 1.0)
        f = f * case.back(rows * case.measured / mean) / np.where(case.support, seen, 1)
    found = iterated(Osem(case.objective(), subsets), case.flat(), 2).image
    assert distance(found, f) < (2e-3 if kind == "tof" else 1e-5)
