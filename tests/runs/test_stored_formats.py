"""Files that release 0.1.0 wrote, which every later release must open. Never write them anew.

In tests/stored/v1, `config.yaml` gave `dataset`; from that came `run`, the checkpoint in `stopped`
after three of the six iterations, and `batch` over two betas. Their previews are left out.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from cluster_support import summary

import sdprecon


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
