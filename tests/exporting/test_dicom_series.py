import itertools
import os
import shutil
import sys
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from exported import (
    EXAM,
    SPOT_MM,
    TO_LPS,
    assert_valid,
    converted,
    headers,
    hottest_lps,
    spot_run,
    voxels,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import sdprecon
from sdprecon.formats.dicom.series import is_dicom

STORED = Path(__file__).parents[1] / "stored"


def save(values, affine=None, name="image.nii", unit=""):
    affine = np.diag([2.0, 3, 4, 1]) if affine is None else affine
    file = nibabel.Nifti1Image(np.asarray(values, np.float32), affine)
    file.header["descrip"] = f"unit: {unit}" * bool(unit)
    nibabel.save(file, name)
    return name


def assert_same(back, path):
    own = nibabel.as_closest_canonical(nibabel.load(path))
    np.testing.assert_allclose(back.affine, own.affine, atol=1e-3)
    values = own.get_fdata()
    assert np.abs(back.get_fdata().reshape(own.shape) - values).max() <= 0.51 * values.max() / 32767


@pytest.mark.parametrize("position", TO_LPS)
def test_every_position_comes_back_in_value_and_place(command, position):
    spot_run(position=position, origin_ras_mm=[5, -120, 700.25])
    command.ok("export", "run", "--out", "dicom")
    expected = np.array([-5, 120, 700.25]) + TO_LPS[position] * SPOT_MM
    np.testing.assert_allclose(hottest_lps("dicom"), expected, atol=1e-3)
    first = headers("dicom")[0]
    assert first.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    end = first.PatientGantryRelationshipCodeSequence[0].CodeMeaning
    side = first.PatientOrientationCodeSequence[0].PatientOrientationModifierCodeSequence[0]
    assert f"{end[0]}f{side.CodeMeaning[0]}".upper() == position
    assert_same(converted("dicom"), "run/image.nii.gz")
    assert_valid("dicom")


def test_nothing_is_invented_and_the_series_says_what_it_is(command):
    spot_run()
    made = command.json("export", "run", "--out", "dicom")
    assert (made["format"], made["files"], made["unit"]) == ("DICOM", 7, "PROPCNTS")
    assert not made["suv"]
    assert len(made["suv_needs"]) == 7
    files = headers("dicom")
    first = files[0]
    person = [element for element in first if element.tag.group == 0x10]
    assert len(person) == 4
    assert all(element.is_empty for element in person)
    assert not (first.StudyDate or first.AcquisitionTime or first.CorrectedImage)
    assert not first.RadiopharmaceuticalInformationSequence
    assert (first.ImageType[0], first.DecayCorrection) == ("DERIVED", "NONE")
    assert first.ContentQualification == "RESEARCH"
    assert first.SeriesDescription == "RESEARCH sdprecon run"
    assert len({file.SOPInstanceUID for file in files}) == 7
    assert len({file.RescaleSlope for file in files}) == 1
    assert [file.ImageIndex for file in files] == [*range(1, 8)]
    assert (np.diff([file.ImagePositionPatient[2] for file in files]) == 8).all()


@pytest.mark.parametrize("name", ["v1/run", "v1/derived/beds", "v3/run"])
def test_stored_runs_export(command, name):
    sdprecon.export(sdprecon.open_run(STORED / name), out="dicom")
    first = headers("dicom")[0]
    assert first.PatientGantryRelationshipCodeSequence[0].CodeMeaning == "headfirst"
    assert_same(converted("dicom"), STORED / name / "image.nii.gz")
    assert_valid("dicom")


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), power=st.integers(-30, 30))
def test_any_orientation_and_scale_keeps_every_voxel(tmp_path_factory, seed, power):
    folder, random = tmp_path_factory.mktemp("any"), np.random.default_rng(seed)
    values = random.normal(1, 1, random.integers(1, 5, 3)) * 10.0**power
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(random_state=seed).as_matrix() * random.choice([-1, 1], 3)
    affine[:3] *= [*random.uniform(1, 5, 3), 1]
    affine[:3, 3] = random.uniform(-1000, 1000, 3)
    sdprecon.export(save(values, affine, folder / "a.nii"), out=folder / "dicom")
    found, places = voxels(headers(folder / "dicom"))
    indices = nibabel.affines.apply_affine(np.linalg.inv(affine), places * [-1, -1, 1])
    np.testing.assert_allclose(indices, np.rint(indices), atol=1e-3)
    assert len(np.unique(np.rint(indices), axis=0)) == values.size
    expected = values[tuple(np.rint(indices).astype(int).T)]
    assert np.abs(found - expected).max() <= 0.51 * np.abs(values).max() / 32767


def test_one_hot_voxel_does_not_cost_the_other_slices_their_steps(command):
    values = np.random.default_rng(0).uniform(1, 2, (8, 8, 4))
    values[0, 0, 3], values[..., 0] = 1e5, 0
    command.ok("export", save(values), "--out", "dicom")
    np.testing.assert_allclose(converted("dicom").get_fdata()[..., :3], values[..., :3], atol=1e-4)
    assert_valid("dicom")


@pytest.mark.parametrize(
    ("unit", "units", "factor"),
    [
        ("Bq/ml", "BQML", 1),
        ("kBq/cc", "BQML", 1000),
        ("decays/ml/s", "PROPCPS", 1),
        ("decays/ml", "PROPCNTS", 1),
        ("", "PROPCNTS", 1),
    ],
)
def test_only_a_calibrated_image_is_in_bq_per_ml(command, unit, units, factor):
    command.ok("export", save(np.full((2, 2, 1), 3), unit=unit), "--out", "dicom")
    (file,) = headers("dicom")
    assert (file.Units, "DCAL" in str(file.CorrectedImage)) == (units, units == "BQML")
    np.testing.assert_allclose(voxels([file])[0], 3 * factor, rtol=1e-6)


def test_an_empty_image_with_an_awkward_name_is_valid(command):
    command.ok("export", save(np.zeros((3, 2, 2)), name="a\\b\t" + "é" * 70 + ".nii"), "--out", "d")
    assert not voxels(headers("d"))[0].any()
    assert headers("d")[0].SeriesDescription.startswith("RESEARCH sdprecon a_b_éé")
    assert_valid("d")


def test_only_our_own_series_is_replaced_and_only_by_force(command):
    long, short = save(np.ones((2, 2, 3)), name="long.nii"), save(np.ones((2, 2, 2)))
    command.ok("export", long, "--out", "dicom")
    Path("dicom/notes.txt").write_text("mine")
    assert "--force replaces it" in command.refusal("export", short, "--out", "dicom")
    command.ok("export", short, "--out", "dicom", "--force")
    assert (len(headers("dicom")), Path("dicom/notes.txt").read_text()) == (2, "mine")

    def contents():
        return {file: file.read_bytes() for file in Path().glob("*/*")}

    Path("ct").mkdir()
    shutil.copy("dicom/00001.dcm", "ct/IM1")
    before = contents()
    assert "one of the inputs" in command.refusal("export", "dicom", "--out", "dicom", "--force")
    assert "other DICOM files" in command.refusal("export", long, "--out", "ct", "--force")
    assert contents() == before
    Path("dicom/00002.dcm").write_text("edited")
    before = contents()
    assert "not even --force" in command.refusal("export", long, "--out", "dicom", "--force")
    assert contents() == before


def test_what_cannot_be_exported_is_refused_and_leaves_nothing(command, monkeypatch):
    shutil.copytree(STORED / "v1", "v1")
    sheared = np.diag([2.0, 3, 4, 1])
    sheared[0, 1] = 1
    run, one = "v1/run", np.ones((2, 2, 2))
    for arguments, message in (
        (["v1/batch"], "its jobs differ in prior.beta"),
        (["v1/stopped"], "unfinished run"),
        (["v1/dataset"], "reconstruct it first"),
        (["absent"], "absent"),
        ([save(one, sheared, "sheared.nii")], "right angles"),
        ([save(one, name="ct.nii", unit="HU")], "it is a CT"),
        ([run, "--like", "ct.nii"], "--like takes a DICOM series"),
        ([run, "--set", "prior.beta=1"], "prior: cannot be set"),
        ([run, "--set", "input.calibration=2"], "input.calibration: cannot be set"),
        ([run, "--set", "input.exam.weight=70"], "did you mean weight_kg"),
        ([run, "--set", "input.exam.weight_kg=70000"], "weight_kg"),
        ([run, "--set", "input.exam.dose_mbq=3.7e8"], "dose_mbq"),
        ([run, "--set", "input.exam.start=10:00"], "expected a date and a time"),
        ([run, "--set", "input.exam.start=2026-02-30 10:00"], "expected a date and a time"),
        ([run, "--set", "input.exam.start=2026-03-02 10:00+15:00"], "expected a date and a time"),
        ([run, "--set", f"input.exam={EXAM | {'start': '2026-03-02 10:00Z'}}"], "or neither"),
        ([save(one), "--set", "input.position=FFS"], "cannot move it"),
    ):
        assert message in command.refusal("export", *arguments, "--out", "out")
    assert "holds a run" in command.refusal("export", run, "--out", run)
    assert "it is a file" in command.refusal("export", run, "--out", "v1/config.yaml/")
    monkeypatch.setitem(sys.modules, "pydicom", None)
    assert ".[dicom]" in command.refusal("export", run, "--out", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("others", [False, True])
def test_a_killed_export_never_leaves_a_mixed_series(command, others):
    """The process is killed at each of its changes to the file system in turn."""
    old, new = save(np.ones((2, 2, 3)), name="old.nii"), save(np.ones((2, 2, 2)))
    for step in itertools.count():
        sdprecon.export(old, out="dicom", force=True)
        assert not list(Path().rglob("*.partial"))
        if others:
            Path("dicom/notes.txt").write_text("mine")
        if not killed_at(step, lambda: sdprecon.export(new, out="dicom", force=True)):
            break
        files = [pydicom.dcmread(file) for file in Path("dicom").rglob("*") if is_dicom(file)]
        assert len({file.SeriesInstanceUID for file in files}) <= 1
        if others:
            assert Path("dicom/notes.txt").read_text() == "mine"
        else:
            assert all(file.NumberOfSlices == len(files) for file in files)
    assert step > 5
    assert len(headers("dicom")) == 2


def killed_at(step, work):
    with warnings.catch_warnings(action="ignore"):  # that other tests have left threads
        child = os.fork()
    if child == 0:
        changes = itertools.count()

        def watch(event, _):
            if event in ("os.rename", "os.remove", "os.mkdir") and next(changes) == step:
                os._exit(9)

        sys.addaudithook(watch)
        try:
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0
