"""Files that release 0.1.0 wrote, which every later release must open. Never write them anew.

In tests/stored/v1, `config.yaml` gave `dataset`; from that came `run`, the checkpoint in `stopped`
after three of the six iterations, and `batch` over two betas. Their previews are left out.

In `derived`, `config.yaml` asks auto for three iterations with a derived beta and a computed kappa,
which in 0.1.0 depended on its two subsets. `run` and `batch` are of `dataset`, and `beds` is of
`beds_dataset`. The images `*_after_6` are what 0.1.0 gave in six iterations, and `*_converged` in
2000. auto takes other steps than it did then, so a continued run is compared at the minimiser.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cluster_support import summary

import sdprecon
from sdprecon.comparison.comparability import objective_differences
from sdprecon.datasets.description import load_request
from sdprecon.formats.images import read_image
from sdprecon.runs.fingerprint import settings_of
from sdprecon.solvers import defaults

CONVERGED = 60  # iterations


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "stored" / "v1", tmp_path / "v1"))


def assert_like_the_stored_run(run):
    """Closely and not exactly, since another CPU may round differently."""
    stored = sdprecon.open_run("run")
    np.testing.assert_allclose(run.image().data, stored.image().data, atol=2e-3)
    np.testing.assert_allclose(run.image().affine, stored.image().affine)
    np.testing.assert_allclose(run.log()["objective"], stored.log()["objective"], rtol=1e-6)


def test_a_run_opens():
    run = sdprecon.open_run("run")
    assert run.image().data.sum(dtype=float) == pytest.approx(986.67087)
    np.testing.assert_allclose(run.image().affine[0], [-15, 0, 0, 142.5])
    assert run.log()["objective"][6] == pytest.approx(-484300.0087, abs=1e-3)
    assert run.truth().data.shape == run.rois()["background"].data.shape == (20, 20, 1)
    assert sdprecon.evaluate(run)


def test_a_dataset_is_reconstructed():
    assert_like_the_stored_run(sdprecon.reconstruct("dataset", config="config.yaml", out="new"))


def test_a_checkpoint_is_continued():
    run = sdprecon.reconstruct("dataset", config="config.yaml", out="stopped", resume=True)
    assert_like_the_stored_run(run)
    # The time of its fourth row could not come from a run that began again.
    assert run.log()["seconds"][3] == 0.005917


def test_a_batch_is_evaluated_and_grows():
    assert [group["beta"] for group in sdprecon.evaluate("batch")["groups"]] == [0.5, 2]
    before, betas = summary(Path("batch")), {"prior.beta": [0.5, 2, 4]}
    out = sdprecon.batch("dataset", config="config.yaml", sweep=betas, out="batch", workers=1)
    after = summary(out)
    assert after.pop("beta4")["status"] == "done"
    assert after.keys() == before.keys()
    assert all(after[name].items() >= before[name].items() for name in before)


def derived_run(data, out, iterations=CONVERGED, **changes):
    settings = {"algorithm.iterations": iterations} | changes
    return sdprecon.reconstruct(
        data, config="derived/config.yaml", settings=settings, out=out, resume=True, threads=1
    )


def error_of(run, name):
    expected = read_image(Path(f"derived/{name}_converged.nii.gz")).data
    return np.abs(run.image().data - expected).max() / expected.max()


def keep_only(folder, kept):
    """Leave what a run that was killed after that checkpoint would have left."""
    for path in Path(folder).rglob("*"):
        if path.is_file() and path != Path(folder, kept):
            path.unlink()


@pytest.mark.parametrize("finished", [True, False])
def test_auto_goes_on_with_the_beta_and_kappa_that_it_began_with(finished, monkeypatch):
    old = sdprecon.open_run("derived/run")
    if not finished:
        keep_only("derived/run", "checkpoint.npz")
    derived_run("dataset", "derived/run", 4)
    # The checkpoint that this wrote holds the values, so no formula is needed any more.
    for name in ("first_kappa", "data_kappa", "default_beta"):
        monkeypatch.delattr(defaults, name)
    run = derived_run("dataset", "derived/run")
    assert error_of(run, "run") < 1e-3
    assert run.record["prior"]["beta"] == old.record["prior"]["beta"]
    assert run.record["final"]["estimated_body_distance"] > 0
    assert not objective_differences(run, old)


def test_old_and_new_kappa_are_told_apart():
    old = sdprecon.open_run("derived/run")
    new = derived_run("dataset", "new", **{"prior.beta": old.record["prior"]["beta"]})
    assert error_of(new, "run") > 0.01
    assert objective_differences(old, new) == ["kappa"]


@pytest.mark.parametrize("finished", [True, False])
def test_all_bed_positions_keep_the_old_kappa_even_those_not_begun(finished):
    if not finished:
        keep_only("derived/beds", "bed2/checkpoint.npz")
    assert error_of(derived_run("derived/beds_dataset", "derived/beds"), "beds") < 1e-3


def test_a_job_of_a_batch_is_extended_with_its_beta_and_kappa():
    out = sdprecon.batch(
        "dataset",
        config="derived/config.yaml",
        settings={"algorithm.iterations": CONVERGED},
        sweep={"algorithm.subsets": [2]},
        out="derived/batch",
        workers=1,
    )
    (job,) = summary(out)
    assert error_of(sdprecon.open_run(out / job), "run") < 1e-3


@pytest.mark.parametrize("version", ["v2", "v3", "v4"])
def test_a_later_checkpoint_is_extended(version, tmp_path, monkeypatch):
    """Each `run` is three iterations of auto on v2's `prepared`; `converged.nii.gz` is forty."""
    stored = Path(__file__).parents[1] / "stored"
    monkeypatch.chdir(shutil.copytree(stored / "v2", tmp_path / "v2"))
    shutil.rmtree("run")
    shutil.copytree(stored / version / "run", "run")
    before = list(sdprecon.open_run("run").log()["seconds"])
    run = sdprecon.reconstruct(
        "prepared", settings={"algorithm.iterations": 20}, out="run", resume=True
    )
    expected = read_image(Path("converged.nii.gz")).data
    assert np.linalg.norm(run.image().data - expected) < 3e-3 * np.linalg.norm(expected)
    # These times could not come from a run that began again.
    assert list(run.log()["seconds"][: len(before)]) == before


def test_a_simulation_of_the_first_release_goes_on_though_it_rounds_differently(caplog):
    """Its checkpoint is given the digest that other rounding would have left there."""
    arrays = dict(np.load("stopped/checkpoint.npz"))
    record = json.loads(arrays["record"].tobytes())
    settings = settings_of(load_request("config.yaml").config)
    record["identity"] = {"settings": settings, "inputs": {}, "data": "0" * 64}
    arrays["record"] = np.frombuffer(json.dumps(record).encode(), np.uint8)
    np.savez("stopped/checkpoint.npz", **arrays)
    run = sdprecon.reconstruct(config="config.yaml", out="stopped", resume=True)
    assert run.log()["seconds"][3] == 0.005917
    assert "began with another release" in caplog.text


def test_the_trials_of_a_stopped_search_are_used(caplog):
    stored = Path(__file__).parents[1] / "stored" / "trials-v1" / "trials.json"
    shutil.copy(stored, ".tuned.yaml.trials.json")
    settings = {"algorithm.name": "bsrem", "algorithm.iterations": 6, "prior.beta": 0.5}
    with caplog.at_level("INFO", "sdprecon"):
        found = sdprecon.tune("dataset", settings=settings, out="tuned.yaml", threads=1)
    assert "Resuming the search after trial 5" in caplog.text
    assert found["objective"] < found["start"]["objective"]


def test_a_dataset_of_deep_crystals_keeps_their_response():
    """`prepare` wrote it, and forty iterations gave the stored image."""
    stored = Path(__file__).parents[1] / "stored" / "v4"
    run = sdprecon.reconstruct(stored / "deep", settings={"algorithm.iterations": 20}, out="deep")
    expected = read_image(stored / "deep_converged.nii.gz").data
    assert np.linalg.norm(run.image().data - expected) < 0.01 * np.linalg.norm(expected)
