"""A refusal names the key at fault, and leaves nothing behind."""

import numpy as np
import pytest
from analytic import save_nifti, write_discs
from support import SMALL_2D, SMALL_3D, write_config

from sdprecon.solvers import converged


def test_refused_input_leaves_no_folder(command, tmp_path):
    data = write_discs(tmp_path)
    before = set(tmp_path.rglob("*"))
    assert "views" in command.refusal("reconstruct", data, "--subsets", 61)
    assert set(tmp_path.rglob("*")) == before

    (tmp_path / "mine").mkdir()
    for out in ("mine", "mine/deep/run"):
        command.refusal("reconstruct", data, "--subsets", 61, "--out", out)
        assert set(tmp_path.rglob("*")) == before | {tmp_path / "mine"}


@pytest.mark.parametrize(("values", "axis"), [(SMALL_2D, 0), (SMALL_3D, 1), (SMALL_3D, 2)])
def test_a_grid_outside_the_scanner_is_blamed(command, tmp_path, values, axis):
    command.ok("simulate", "--config", write_config(tmp_path, values), "--out", "data")
    affine = np.diag([4.0, 4, 4, 1])
    affine[axis, 3] = 900
    like = save_nifti(tmp_path / "far.nii", np.ones((9, 9, 1)), affine)
    message = command.refusal("reconstruct", "data", "--like", like)
    assert "--like: image.like: the grid lies outside the scanner's field of view" in message
    moved = f"image.centre_mm={affine[:3, 3].tolist()}"
    assert "image: the grid lies outside" in command.refusal("reconstruct", "data", "--set", moved)


@pytest.mark.parametrize(
    ("key", "values"),
    [("input.simulation.seed", "0..1"), ("input.slice", "0..1")],
)
def test_a_sweep_that_stored_data_would_ignore_is_refused(command, tmp_path, key, values):
    command.ok("simulate", "--config", write_config(tmp_path, SMALL_2D), "--out", "data")
    config = write_config(tmp_path, SMALL_2D | {"sweep": {key: values}}, "study.yaml")
    message = command.refusal("batch", "data", "--config", config)
    assert f"{key}: has no effect with data" in message
    assert not (tmp_path / "batches").exists()


def test_an_empty_position_is_not_taken_for_the_default(command, tmp_path):
    data = write_discs(tmp_path, position="FFS")
    data.write_text(data.read_text().replace(" FFS", ""))
    for name in ("reconstruct", "info"):
        assert "line 3: input.position: is empty; give HFS" in command.refusal(name, data)


def test_a_reference_that_has_not_converged_is_doubted_even_from_the_cache(
    command, tmp_path, monkeypatch
):
    flags = "--config", write_config(tmp_path, SMALL_2D), "--reference", "converged", "--force"
    monkeypatch.setenv("SDPRECON_CACHE", str(tmp_path / "cache"))
    assert "not converged" not in command.ok("reconstruct", *flags, "--beta", 5).err
    monkeypatch.setattr(converged, "_MOST_ITERATIONS", 10)
    first, second = (command.ok("reconstruct", *flags, "--beta", 1e-5).err for _ in range(2))
    assert ("Computing the converged" in first, "Computing" in second) == (True, False)
    assert all("has not converged: after 10 iterations" in text for text in (first, second))
