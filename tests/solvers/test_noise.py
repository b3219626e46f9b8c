"""`prior.noise`, against the noise of independent realisations."""

import json

import numpy as np
import pytest
import yaml
from scipy.ndimage import binary_erosion
from support import SMALL_2D, SMALL_3D, SMALL_TOF, cli, write_config

import sdprecon
from sdprecon.config.request import Change
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.runs.problem import problem as problems
from sdprecon.runs.problem.problem import Problem
from sdprecon.solvers.auto import Auto
from sdprecon.solvers.noise import perturbed

AUTO = {"algorithm": {}}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problem_of(config, **settings):
    request = load_request(config, None, [Change(key, value) for key, value in settings.items()])
    return Problem(request, Source(request, 1).load(), 1)


def minimiser(problem):
    solver = Auto(problem.objective)
    state = solver.start(problem.pilot.image)
    for _ in range(5):
        state = solver.iterate(state)
    return state.image


@pytest.mark.parametrize(
    ("scan", "counts", "wanted", "realisations"),
    [
        (SMALL_2D, 3e4, 0.2, 8),
        (SMALL_2D, 1e6, 0.05, 8),
        (SMALL_3D, 3e5, 0.1, 2),
        pytest.param(SMALL_TOF, 1e5, 0.15, 2, marks=pytest.mark.slow),
    ],
)
def test_realisations_have_the_noise_that_was_asked(tmp_path, scan, counts, wanted, realisations):
    config = write_config(tmp_path, scan | AUTO)
    own = {"input.phantom": "uniform", "input.simulation.counts": counts}
    asked = problem_of(config, **own, **{"prior.noise": wanted})
    own["prior.beta"] = asked.objective.beta
    images = [
        minimiser(problem_of(config, **own, **{"input.simulation.seed": seed + 1}))
        for seed in range(realisations)
    ]
    truth = asked.images.truth
    flat = np.isclose(truth, np.median(truth[asked.images.rois["background"]]), rtol=1e-3)
    values = np.array(images)[:, binary_erosion(flat, iterations=2, border_value=1)]
    noise = np.sqrt(values.var(axis=0, ddof=1).mean()) / values.mean()
    assert noise == pytest.approx(wanted, rel=0.2)


@pytest.mark.parametrize("scan", [SMALL_2D, SMALL_TOF])
def test_shaking_adds_a_quarter_of_the_counts_variance_and_spares_the_data(tmp_path, scan):
    likelihood = problem_of(write_config(tmp_path, scan)).likelihood
    counts = likelihood.terms.counts.copy()
    moves = perturbed(likelihood).terms.counts - counts
    np.testing.assert_allclose(moves**2, counts / 4, rtol=1e-3)
    assert abs(moves.sum()) < 4 * np.sqrt(counts.sum() / 4)
    np.testing.assert_array_equal(likelihood.terms.counts, counts)


def test_the_command_reports_the_beta_and_that_beta_gives_the_same_image(tmp_path):
    config = write_config(tmp_path, SMALL_2D)
    result = cli("reconstruct", "--config", config, "--noise", 0.1, "--threads", 1, "--json")
    assert result.returncode == 0, result.stderr
    prior = json.loads(result.stdout)["prior"]
    assert prior["noise"] == 0.1
    assert f"beta = {prior['beta']:g} gives a noise of 0.1" in result.stderr
    again = sdprecon.reconstruct(config=config, settings={"prior.beta": prior["beta"]}, threads=1)
    found = sdprecon.open_run("runs/small_noise0.1")
    np.testing.assert_array_equal(found.image().data, again.image().data)
    assert load_request(write_config(tmp_path, found.record["config"])).config.prior.noise == 0.1


def test_a_resumed_run_and_the_other_beds_do_not_search_again(tmp_path, monkeypatch):
    calls, search = [], problems.noise.beta_for_noise
    monkeypatch.setattr(
        problems.noise, "beta_for_noise", lambda *given: calls.append(1) or search(*given)
    )
    settings = {"prior.noise": 0.1, "input.simulation.beds": 2, "algorithm.iterations": 1}
    options = {"config": write_config(tmp_path, SMALL_3D), "out": "run", "threads": 1}
    first = sdprecon.reconstruct(settings=settings, **options)
    more = sdprecon.reconstruct(
        settings=settings | {"algorithm.iterations": 2}, resume=True, **options
    )
    betas = {sdprecon.open_run(f"run/bed{n}").record["prior"]["beta"] for n in (1, 2)}
    assert betas == {first.record["prior"]["beta"], more.record["prior"]["beta"]}
    assert (len(betas), len(calls)) == (1, 1)


@pytest.mark.parametrize(("stored", "changed"), [("beta", "noise"), ("noise", "beta")])
def test_an_override_of_either_key_sets_the_files_other_one_aside(tmp_path, stored, changed):
    config = write_config(tmp_path, SMALL_2D | {"prior": {stored: 0.5}})
    prior = load_request(config, None, [f"prior.{changed}=0.2"]).config.prior
    assert (getattr(prior, stored), getattr(prior, changed)) == (None, 0.2)


def test_a_sweep_over_noise_gives_one_curve(tmp_path):
    folder = sdprecon.batch(
        config=write_config(tmp_path, SMALL_2D), sweep={"prior.noise": [0.1, 0.2]}, workers=1
    )
    (curve,) = sdprecon.evaluate(folder)["curves"]
    weak, strong = curve["points"]
    assert weak["beta"] < strong["beta"]
    assert weak["noise"] > strong["noise"]


def test_tune_writes_the_beta_that_it_found(tmp_path):
    settings = {"prior.noise": 0.1, "algorithm.name": "bsrem"}
    found = sdprecon.tune(config=write_config(tmp_path, SMALL_2D), settings=settings, threads=1)
    assert yaml.safe_load((tmp_path / found["file"]).read_text())["prior"] == {
        "beta": found["beta"]
    }


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior.noise": 0.1, "prior.beta": 1}, "give beta or noise, not both"),
        ({"prior.noise": 10}, "prior.noise: must be less than 1"),
        ({"prior.noise": 0}, "prior.noise: must be greater than 0"),
        ({"prior.noise": 0.1, "algorithm.name": "osem"}, "prior.noise: osem has no prior"),
        (
            {"prior.noise": 0.5, "input.simulation.counts": 1e9},
            r"prior.noise: 0.5 cannot be reached: with almost no prior, .* noise is 0.0",
        ),
        ({"prior.noise": 1e-4}, "prior.noise: 0.0001 cannot be reached: with a prior that flat"),
    ],
)
def test_what_cannot_be_had_is_refused(tmp_path, settings, message):
    with pytest.raises(sdprecon.InputError, match=message):
        sdprecon.reconstruct(config=write_config(tmp_path, SMALL_2D), settings=settings, out="run")
    assert not (tmp_path / "run" / "image.nii.gz").exists()
