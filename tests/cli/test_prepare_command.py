"""`sdprecon prepare`, whose folder must stand for the raw description in every way."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image as Bitmap
from raw_scans import COUNTS, RANDOM_FRACTION, write_scan
from scan_reading import read_dataset

import sdprecon
from sdprecon.evaluation.preview import _CURVES
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Placement

pytestmark = pytest.mark.usefixtures("remembered_scatter")

CASES = {
    "events": {},
    "TOF": {"timed": True},
    "TOF factors": {"timed": True, "factors": "timed.npy", "calibration": 3},
    "Interfile": {"events": None, "counts": "counts.hs", "additive": 0.5, "position": "FFS"},
    "ACFs": {"scatter": 2, "attenuation_map": None, "attenuation_correction": "acf.npy"},
}


def run(data, out):
    return sdprecon.reconstruct(data, settings={"algorithm.iterations": 2}, out=out, threads=1)


def colours(path):
    """The names of the curves that a picture shows."""
    pixels = np.asarray(Bitmap.open(path)).reshape(-1, 3)
    return {name for name, colour in _CURVES.items() if (pixels == colour).all(axis=1).sum() > 30}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case != "TOF")) for case in CASES]
)
def test_the_folder_gives_the_same_run_to_the_bit(command, case):
    data, _ = write_scan()
    write_sinogram(Path("counts.hs"), data.layout, Placement("FFS"), [data.counts])
    np.save("timed.npy", np.random.default_rng(0).uniform(0.8, 1, (5, *data.counts.shape)))
    np.save("acf.npy", 1 / data.factors)
    write_scan(**CASES[case])
    raw = run("scan.yaml", "raw")
    command.ok("prepare", "scan.yaml")
    for name in ("events.npy", "delayeds.npy", "mu.nii.gz", "timed.npy", "counts.s", "acf.npy"):
        Path(name).unlink()
    prepared = run("datasets/scan", "prepared")
    np.testing.assert_array_equal(prepared.image().data, raw.image().data)
    np.testing.assert_array_equal(prepared.image().affine, raw.image().affine)
    for key in ("fit", "scatter", "doubts", "unit", "grid", "prior", "data"):
        assert prepared.record[key] == raw.record[key], key

    dataset = read_dataset("datasets/scan")
    terms, whole = {k: t.block() for k, t in dataset.terms.items()}, dataset.measurement
    assert dataset.modelled.survival.min() < 0.5
    product = terms.pop("normalisation") * terms.pop("attenuation_factors")
    np.testing.assert_allclose(product, whole.factors, rtol=1e-6)
    np.testing.assert_allclose(sum(terms.values()), whole.background, rtol=1e-6)
    assert not any("terms" in file for file in prepared.record["inputs"])
    dense = [path.name for path in Path("datasets").rglob("*.npy") if np.load(path).ndim == 4]
    assert dense == ["tof_factors.npy"] * (case == "TOF factors")


@pytest.mark.slow
def test_it_tells_and_draws_what_it_made(command):
    data, _ = write_scan()
    made = command.json("prepare", "scan.yaml", "--out", "made", "--set", "image.voxel_mm=20")
    (bed,) = made["beds"]
    assert bed["counts"] == data.counts.sum()
    assert bed["randoms"] == pytest.approx(COUNTS * RANDOM_FRACTION, rel=0.02)
    assert bed["scatter"] == pytest.approx(np.load("made/terms/scatter.npy").sum(), rel=1e-4)
    facts = command.json("info", "made", "--plot", "made.png")
    assert facts["grid"]["shape"] == [18, 18, 1]
    assert facts["scatter"] == bed["scatter_estimate"]
    command.ok("info", "scan.yaml", "--plot", "raw.png")
    for picture in ("made/preview.png", "made.png", "raw.png"):
        assert colours(picture) == {"counts", "randoms", "scatter"}
    stored = yaml.safe_load(Path("made/dataset.yaml").read_text())
    assert stored["format_version"] == 2
    assert str(Path("events.npy").resolve()) in stored["provenance"]["prepared"]["files"]


@pytest.mark.slow
def test_several_beds_get_a_folder_each(command):
    scanner = {"detectors": 32, "radius_mm": 200, "bins": 15, "rings": 2, "ring_pitch_mm": 8}
    counts = np.random.default_rng(0).poisson(20, (2, 16, 15, 4))
    for bed in (0, 1):
        np.save(f"{bed}.npy", counts[bed])
        given = {"counts": f"{bed}.npy", "delayeds": 1, "origin_ras_mm": [0, 0, 8 * bed]}
        Path(f"{bed}.yaml").write_text(yaml.safe_dump({"scanner": scanner, "input": given}))
    Path("body.yaml").write_text("beds: [0.yaml, 1.yaml]")
    folder = sdprecon.prepare("body.yaml", threads=1)
    np.testing.assert_array_equal(run(folder, "a").image().data, run("body.yaml", "b").image().data)
    command.ok("prepare", "body.yaml", "--set", "input.bed=2", "--force")
    np.testing.assert_array_equal(np.load(folder / "counts.npy"), counts[1])
    assert not (folder / "bed1").exists()


def test_nothing_of_the_users_is_replaced(command):
    write_scan(scatter=None)
    command.ok("prepare", "scan.yaml", "--out", "made")
    assert "--force replaces it" in command.refusal("prepare", "scan.yaml", "--out", "made")
    assert "one of the inputs" in command.refusal("prepare", "made", "--out", "made", "--force")
    np.save("made/terms/attenuation_factors.npy", [1])
    assert "did not write" in command.refusal("prepare", "scan.yaml", "--out", "made", "--force")
    assert np.load("made/terms/attenuation_factors.npy") == [1]
    assert "`simulate` scans a phantom" in command.refusal("prepare")


@pytest.mark.parametrize(
    ("name", "words"),
    [("sampled_survival.npy", "expected the shape"), ("terms/scatter.npy", "does not fit")],
)
def test_an_array_of_another_shape_is_refused(command, name, words):
    write_scan()
    command.ok("prepare", "scan.yaml", "--out", "made")
    np.save(f"made/{name}", np.ones((3, 4)))
    assert words in command.refusal("reconstruct", "made")


def test_a_batch_on_raw_data_advises_preparing_it(command, monkeypatch):
    monkeypatch.setattr("sdprecon.batches.running.run_locally", lambda *_: (none for none in ()))
    write_scan()
    command.ok("prepare", "scan.yaml")
    advised = {
        data: "`sdprecon prepare`"
        in command("batch", data, "--sweep", "prior.beta=[1,2]", "--out", out).err
        for out, data in enumerate(("scan.yaml", "datasets/scan"))
    }
    assert advised == {"scan.yaml": True, "datasets/scan": False}


def test_the_stored_sample_of_version_2_is_reconstructed(command):
    """It is `write_scan(timed=True)`, prepared and then reconstructed. Never write it anew."""
    shutil.copytree(Path(__file__).parents[1] / "stored/v2", "v2")
    dataset = read_dataset("v2/prepared")
    assert len(dataset.terms) == 5
    assert dataset.scatter_facts["settled"]
    assert dataset.modelled.survival.min() < 0.5
    assert dataset.doubts
    made = sdprecon.reconstruct("v2/prepared", config="v2/config.yaml")
    np.testing.assert_allclose(made.image().data, np.load("v2/image.npy"), rtol=1e-3, atol=1e-4)
