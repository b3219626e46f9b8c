import itertools
import shutil

import numpy as np
import pytest
from analytic import distance, load_nifti
from scan_reading import read_dataset

import sdprecon
from sdprecon.formats.images import write_image
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner

STIR_MEANS = {"background": 1.595, "hot1": 5.280, "hot2": 9.193}
VOXEL_MM = np.array([3, 3, 3.25])


@pytest.fixture
def petric(shared_data):
    return shared_data / "stir-cases" / "petric_layout"


def raw(path):
    """A STIR image of this folder as (x, y, z), read without the package."""
    return np.fromfile(path, "<f4").reshape(15, 65, 65).T.astype(float)


def in_stir_order(path):
    """A NIfTI image, put by its affine where STIR has it: head first supine is (-x, -y, -z)."""
    values, ras_mm = load_nifti(path)
    indices = -ras_mm / VOXEL_MM + [32, 32, 7]
    assert np.abs(indices - np.rint(indices)).max() < 1e-3
    placed = np.full((65, 65, 15), np.nan)
    placed[tuple(np.moveaxis(np.rint(indices).astype(int), -1, 0))] = values
    return placed


def test_osem_gives_stirs_means_in_stirs_places(command, petric):
    flags = "--algorithm", "osem", "--subsets", 2, "--iterations", 12
    command.ok("reconstruct", petric, *flags, "--out", "run")
    image = in_stir_order("run/image.nii.gz")
    rois = command.json("evaluate", "run")["runs"][0]["rois"]
    for name, expected in STIR_MEANS.items():
        mean = image[raw(petric / "PETRIC" / f"VOI_{name}.v") > 0].mean()
        assert mean == pytest.approx(expected, rel=0.03)
        assert rois[name]["mean"] == pytest.approx(mean, rel=1e-6)
    assert distance(image, raw(petric / "OSEM_image.v")) < 0.1


def stir_prior(image, kappa, epsilon):
    """STIR's relative difference prior with gamma 2, over pairs inside the image."""
    total = 0.0
    for step in itertools.product((-1, 0, 1), repeat=3):
        if any(step):
            a, b = (
                tuple(slice(max(sign * d, 0), min(sign * d, 0) or None) for d in step)
                for sign in (1, -1)
            )
            gap = image[a] - image[b]
            terms = kappa[a] * kappa[b] * gap**2 / (image[a] + image[b] + 2 * abs(gap) + epsilon)
            total += terms.sum() * VOXEL_MM[0] / np.linalg.norm(step * VOXEL_MM) / 2
    return total


def test_the_default_start_and_the_objective_are_petrics(command, petric, tmp_path):
    shutil.copytree(petric, "data", copy_function=shutil.copyfile)
    kappa = np.random.default_rng(0).uniform(0.5, 2, (65, 65, 15)).astype("<f4")
    kappa.T.tofile("data/kappa.v")
    osem, offsets = raw(petric / "OSEM_image.v"), np.arange(65) - 32
    start = osem * (np.hypot(offsets[:, None], offsets) < 32)[..., None]
    run = command.json("reconstruct", "data", "--iterations", 0, "--out", "run")
    np.testing.assert_allclose(in_stir_order("run/image.nii.gz"), start, atol=1e-6)

    command.ok("project", "run", "--like", "data", "--out", "lines.hs")
    counts, factors, additive, lines = (
        np.fromfile(f"{name}.s", "<f4").astype(float)
        for name in ("data/prompts", "data/mult_factors", "data/additive_term", "lines")
    )
    live = factors > 0
    mean = (factors * (lines + additive))[live]
    # As in the paper, the background's sum, a constant, is left out.
    likelihood = np.sum(factors * lines) - np.sum(counts[live] * np.log(mean))
    penalty = 1.5 * stir_prior(start, kappa, 1e-3 * osem.max())
    assert run["final"]["objective"] - likelihood == pytest.approx(penalty, rel=1e-3)


def test_metrics_and_the_pass_are_logged_and_evaluated(command, petric, tmp_path):
    shutil.copytree(petric, "data", copy_function=shutil.copyfile)
    command.ok("reconstruct", "data", "--iterations", 24, "--out", "long")
    reference = in_stir_order("long/image.nii.gz")
    reference.T.astype("<f4").tofile("data/PETRIC/reference_image.v")
    header = (petric / "truth.hv").read_text().replace("truth.v", "reference_image.v")
    (tmp_path / "data/PETRIC/reference_image.hv").write_text(header)

    command.ok("reconstruct", "data", "--iterations", 16, "--out", "run")
    log, start = sdprecon.open_run("run").log(), raw(petric / "OSEM_image.v")
    masks = {p.stem[4:]: raw(p) > 0 for p in (petric / "PETRIC").glob("VOI_*.v")}
    error = (start - reference) / reference[masks["background"]].mean()
    within = np.ones(17, bool)
    for name, mask in masks.items():
        if name in ("background", "whole_object"):
            column, limit, first = log[f"RMSE_{name}"], 0.01, np.sqrt(np.mean(error[mask] ** 2))
        else:
            column, limit, first = log[f"AEM_VOI_{name}"], 0.005, abs(error[mask].mean())
        assert column[0] == pytest.approx(first, rel=1e-4)
        within &= np.array(column) <= limit
    assert log["petric_within_limits"] == within.tolist()

    ours, osem = command.json("evaluate", "run", "data/OSEM_image.hv")["runs"]
    passed = min(n for n in range(8) if within[n : n + 10].all())
    assert ours["petric"]["within_limits"]
    assert ours["petric"]["first_pass"]["iteration"] == passed > 0
    assert not osem["petric"]["within_limits"]
    assert osem["petric"]["metrics"]["AEM_VOI_hot1"] == pytest.approx(log["AEM_VOI_hot1"][0])


def test_the_folder_needs_no_config(command, petric):
    run = command.json("reconstruct", petric)
    assert (run["folder"], run["stopped"]) == ("runs/petric_layout", "tolerance")
    truth, image = raw(petric / "truth.v"), in_stir_order("runs/petric_layout/image.nii.gz")
    osem = raw(petric / "OSEM_image.v")
    truth *= osem.sum() / truth.sum()
    assert distance(image, truth) < distance(osem, truth)


@pytest.fixture
def small(tmp_path):
    """Writes a small PETRIC folder, and gives a function that sets one of its images."""
    folder = tmp_path / "small"
    (folder / "PETRIC").mkdir(parents=True)
    layout, grid = Layout(Scanner(32, 100), 16, 9), Grid((9, 9, 1), (8.0, 8.0, 8.0))
    for name in ("prompts", "mult_factors", "additive_term"):
        write_sinogram(folder / f"{name}.hs", layout, Placement(), [np.ones(layout.shape)])

    def put(name, everywhere=1.0, voxels=()):
        values = np.full(grid.shape, everywhere)
        for voxel, value in dict(voxels).items():
            values[voxel] = value
        for earlier in folder.glob(f"{name}.*"):
            earlier.unlink()
        write_image(folder / f"{name}.hv", Image(values, Placement().affine(grid)))

    put("OSEM_image")
    put("kappa")
    return put


def test_a_voi_is_every_voxel_that_is_not_zero(command, small):
    small("OSEM_image", 1.0, {(4, 4): 4})
    for name in ("reference_image", "VOI_background", "VOI_whole_object"):
        small(f"PETRIC/{name}")
    small("PETRIC/VOI_lesion", 0.0, {(4, 4): 1, (4, 5): 0.3, (4, 3): 0.01})
    command.ok("reconstruct", "small", "--iterations", 0, "--out", "run")
    assert sdprecon.open_run("run").log()["AEM_VOI_lesion"][0] == pytest.approx(3 / 3)


@pytest.mark.parametrize(("name", "field"), [("OSEM_image", "start"), ("kappa", "kappa")])
def test_only_rounding_may_make_an_image_negative(command, small, name, field):
    small(name, 1.0, {(2, 3): -2.8e-44, (4, 4): -1e-8})
    values = getattr(read_dataset("small"), field).data
    assert (values.min(), values.sum()) == (0, 79)
    small(name, 1.0, {(2, 3): -0.01})
    assert f"{name}.hv: voxel (2, 3, 0)" in command.refusal("info", "small")
