"""A derived beta and a computed kappa follow from the data and model alone, and do their jobs."""

from functools import cache

import numpy as np
import pytest
from oracles import iterated
from support import SMALL_TOF

from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.resolved_prior import FIRST_DERIVATION, ResolvedPrior
from sdprecon.runs.problem.solving import make_solver, start_image
from sdprecon.runs.references import find_reference
from sdprecon.solvers import defaults
from sdprecon.solvers.auto import Auto

RINGS = {"detectors": 96, "radius_mm": 400, "bins": 41, "rings": 6, "ring_pitch_mm": 24, "span": 2}
COMPUTED = {"prior.kappa": "computed"}


def request_for(settings):
    blank = {"model": {}, "prior": {}, "algorithm": {}, "output": {}}
    return load_request(None, None, as_changes(blank | settings))


def scan(phantom, seed=0, scanner=RINGS, background=0.3, counts=1e6):
    simulation = {"seed": seed, "counts": counts, "scatter_fraction": background,
                  "random_fraction": background}  # fmt: skip
    return {
        "scanner": scanner,
        "image": {"shape": 32, "fov_mm": 480},
        "input": {"phantom": phantom, "simulation": simulation},
    }


TOF_SCAN = scan("nema", scanner=RINGS | {"tof": SMALL_TOF["scanner"]["tof"]}, counts=2e5)


@cache
def tof_dataset():
    return Source(request_for(TOF_SCAN), 1).load()


def tof_problem(threads=1, **algorithm):
    request = request_for(TOF_SCAN | COMPUTED | {"algorithm": algorithm})
    return Problem(request, tof_dataset(), threads)


@pytest.mark.parametrize(
    "settings",
    [
        {"subsets": 1},
        {"subsets": 48, "threads": 3},
        {"name": "svrg"},
        {"name": "bsrem", "subsets": 5, "start": "ones"},
        {"tof": False},
        {"before": [{"name": "osem", "iterations": 1, "subsets": 3, "tof": False}]},
    ],
)
def test_no_setting_of_the_solver_changes_the_objective(settings):
    usual, other = tof_problem().derived, tof_problem(**settings).derived
    assert other.beta == usual.beta
    assert other.epsilon == pytest.approx(usual.epsilon, rel=1e-5)
    np.testing.assert_allclose(other.kappa, usual.kappa, rtol=1e-4)


def test_a_cached_reference_of_the_old_kappa_does_not_serve_the_new(tmp_path, monkeypatch):
    monkeypatch.setenv("SDPRECON_CACHE", str(tmp_path))
    settings = scan("uniform", scanner={"detectors": 96, "radius_mm": 400, "bins": 41}) | COMPUTED
    request = request_for(settings | {"prior.beta": 0.5, "output.reference": "converged"})
    dataset = Source(request, 1).load()
    old, new = (
        find_reference(Problem(request, dataset, 1, settled), lambda: "the same data")[0]
        for settled in (ResolvedPrior(FIRST_DERIVATION), None)
    )
    assert np.abs(new - old).max() > 0.01 * new.max()


def test_a_default_run_makes_one_pilot(monkeypatch):
    calls, run_pilot = [], defaults.run_pilot
    monkeypatch.setattr(defaults, "run_pilot", lambda *a: calls.append(a) or run_pilot(*a))
    problem = tof_problem()
    make_solver(problem, problem.stages[0]).start(start_image(problem))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("phantom", "background", "model"),
    [
        ("acr", 0.3, {}),
        ("nema", 0, {"psf_fwhm_mm": 12}),
        ("torso", 0.3, {"psf_fwhm_mm": 12}),
        ("brain", 0, {}),
    ],
)
def test_kappa_keeps_the_noise_in_the_middle_and_at_the_ends(phantom, background, model):
    images, betas = [], set()
    for seed in range(2):
        settings = scan(phantom, seed, background=background) | {"model": model}
        dataset = Source(request_for(settings), 1).load()
        for kappa in ({}, COMPUTED):
            problem = Problem(request_for(settings | kappa), dataset, 1)
            images.append(iterated(Auto(problem.objective, 12), problem.pilot.image, 6).image)
            betas.add((seed, problem.objective.beta))
    assert len(betas) == 2  # so this is the test at a given beta too
    noise = np.subtract(images[:2], images[2:])

    def change(part):
        plain, weighted = (np.linalg.norm(each[part]) for each in noise)
        return weighted / plain

    assert 1 / 1.5 < change(np.s_[13:19, 13:19, 3:8]) < 1.5
    assert max(change(np.s_[10:22, 10:22, 0]), change(np.s_[10:22, 10:22, -1])) < 1.5


def test_kappa_evens_out_the_response_to_a_point():
    """On noiseless data, a small extra activity in the centre and near the edge of a cylinder."""
    settings = {
        "scanner": {"detectors": 192, "radius_mm": 300, "bins": 81},
        "image": {"shape": 48, "fov_mm": 340},
        "input": {"phantom": "uniform", "simulation": {"counts": 1e6}},
        "prior.beta": 1,
    }
    dataset, points = Source(request_for(settings), 1).load(), ([24, 24], [24, 38], [0, 0])

    def unevenness(kappa):
        problem = Problem(request_for(settings | kappa), dataset, 1)
        system, data = problem.likelihood.system, problem.likelihood.measurement
        disc, views = np.float32(problem.images.truth > 0), np.arange(data.layout.views)
        disc *= problem.images.truth.sum() / disc.sum()
        images = []
        for extra in (0, 0.2):
            truth = disc.copy()
            truth[points] *= 1 + extra
            data.counts[:] = data.factors * system.forward(truth, views) + data.background
            images.append(iterated(Auto(problem.objective, 24), disc, 20).image)
        centre, edge = (images[1] - images[0])[points]
        return abs(np.log(edge / centre))

    assert unevenness(COMPUTED) < 0.4 * unevenness({})
