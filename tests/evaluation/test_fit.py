import json

import numpy as np
import pytest
from fit_cases import MISTAKES, SCANNERS, scan, with_mistake
from hypothesis import given
from hypothesis import strategies as st
from support import write_config

import sdprecon
from sdprecon.evaluation.fit.checks import misfit
from sdprecon.evaluation.fit.noise import Noise
from sdprecon.evaluation.fit.sums import Pair


def causes(fit):
    return [cause["cause"] for cause in fit["causes"]]


@pytest.mark.parametrize("kind", SCANNERS)
@pytest.mark.parametrize("counts", [5e3, 3e6])
def test_a_right_scan_passes_from_the_first_iteration_on(kind, counts):
    assert [causes(fit) for fit in scan(kind, counts).fits([1, 3])] == [[], []]


@pytest.mark.parametrize("beta", [0, 50])
def test_a_weak_or_a_strong_prior_is_no_fault(beta):
    assert all(fit["ok"] for fit in scan("2d", 1e6).fits([1, 15], beta))


def test_a_prior_that_flattens_the_image_is_blamed():
    (fit,) = scan("2d", 1e6).fits([8], 1e5)
    assert causes(fit) == ["too strong a prior or too few iterations"]


@pytest.mark.parametrize("mistake", MISTAKES)
def test_each_mistake_is_named_first(mistake):
    kinds = ["tof"] if "TOF" in mistake else ["2d", "3d"]
    for wrong in filter(None, (with_mistake(mistake, kind, 1e6) for kind in kinds)):
        (fit,) = wrong.fits([2])
        assert (fit["ok"], causes(fit)[0]) == (False, mistake)


def test_the_advised_offset_is_the_true_one():
    (fit,) = with_mistake("an off-centre sinogram", "2d", 1e6).fits([3])
    assert float(fit["causes"][0]["advice"].rpartition(" ")[2]) == pytest.approx(0, abs=0.25)


@given(st.floats(0.05, 1e4), st.floats(0, 0.2), st.integers(0, 999))
def test_the_misfit_is_the_relative_error_whatever_the_noise(level, error, seed):
    random, cells = np.random.default_rng(seed), int(4e5 / level) + 2000
    expected = np.full(min(cells, 50_000), level)
    counts = random.poisson(expected * (1 + error * random.choice([-1, 1], len(expected))))
    size, sigmas = misfit(Pair(counts, expected), expected.sum(), 1.0)
    assert sigmas < 5 or size == pytest.approx(error / np.sqrt(1.25), rel=0.6)
    assert sigmas > 5 or error**2 * level * np.sqrt(len(expected) / 2) < 15


@pytest.mark.parametrize("level, scale", [(0.3, 1), (4, 1), (4, 7), (100, 0.01)])
def test_noise_alone_gives_no_misfit_on_average(level, scale):
    expected, random = np.full(20_000, float(level)), np.random.default_rng(0)
    pairs = (Pair(scale * random.poisson(expected), scale * expected) for _ in range(50))
    sigmas = [misfit(pair, pair.expected.sum(), scale)[1] for pair in pairs]
    assert abs(np.mean(sigmas)) < 0.5 and np.std(sigmas) < 1.5


@given(st.floats(0.05, 100), st.sampled_from([1e-3, 1, 7]), st.floats(0.5, 2))
def test_the_dispersion_is_the_scale_of_the_counts_even_if_the_model_is_off(level, scale, off):
    mean = level * np.random.default_rng(0).uniform(0.6, 1.4, (2, 100_000))
    noise = Noise()
    noise.add(scale * np.random.default_rng(1).poisson(mean), off * mean)
    assert noise.dispersion == pytest.approx(scale, rel=0.03)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (3, 40), (40, 1)])
def test_the_smallest_sinograms_get_a_verdict(shape):
    scanner = {"geometry": "parallel", "views": shape[0], "bins": shape[1], "bin_size_mm": 2}
    fit = sdprecon.solve(np.full(shape, 9), scanner, settings={"algorithm.iterations": 2}).record[
        "fit"
    ]
    assert json.loads(json.dumps(fit, allow_nan=False))["ok"] in (True, False)


@pytest.mark.slow
def test_every_sinogram_of_stirs_passes(shared_data, tmp_path):
    for folder in sorted(path for path in (shared_data / "stir-cases").iterdir() if path.is_dir()):
        data = folder / "sino.hs" if (folder / "sino.hs").exists() else folder
        run = sdprecon.reconstruct(
            data, settings={"algorithm.iterations": 2}, out=tmp_path / folder.name, threads=1
        )
        assert run.record["fit"]["ok"], folder


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tof"), [("cylinder", False), ("torso", True)])
def test_monte_carlo_scans_pass_in_decays_per_ml_only_without_their_scatter(
    shared_data, tmp_path, name, tof
):
    folder = shared_data / "monte-carlo" / name
    stored = np.load(folder / "events.npz")
    scanner = {"detectors": 576, "radius_mm": 414.5, "rings": 24, "ring_pitch_mm": 6.54}
    scanner |= {"bins": 381, "span": 2, "view_mashing": 3}
    scanner["tof"] = tof and {"bins": 55, "bin_ps": 89, "fwhm_ps": 550}
    terms = {"normalisation": "geometric", "attenuation_map": str(folder / "mu_per_cm.nii.gz")}
    values = {
        "scanner": scanner,
        "image": {"shape": 96, "fov_mm": 384},
        "algorithm": {"iterations": 3},
    }
    config = write_config(tmp_path, values | {"input": {"events": "events.npy", **terms}})

    np.save(tmp_path / "events.npy", stored["events"])
    fit = sdprecon.reconstruct(config, out=tmp_path / "all").record["fit"]
    assert (fit["ok"], causes(fit)[0]) == (False, "missing scatter or randoms")

    np.save(tmp_path / "events.npy", stored["events"][stored["scatters"] == 0])
    run = sdprecon.reconstruct(config, out=tmp_path / "unscattered")
    assert (run.record["fit"]["ok"], run.image().unit) == (True, "decays/ml")
    rois = [f"background={folder / 'roi_background.nii.gz'}"]
    ours, truth = sdprecon.evaluate(run, folder / "decays_per_ml.nii.gz", rois=rois)["runs"]
    assert ours["rois"]["background"]["mean"] == pytest.approx(
        truth["rois"]["background"]["mean"], 0.04
    )
