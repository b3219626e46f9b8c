"""evaluate, export and info on a dynamic run, and on what export makes of one."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from studies import AFFINE, FRAMES_S, LEFT, RIGHT, frame, halves, write_known_study

import sdprecon
from sdprecon.batches.folder import note_error
from sdprecon.evaluation.curves import Curves

FRAMES = [list(times) for times in FRAMES_S]


def test_curves_are_set_against_the_true_ones(command):
    Path("true.csv").write_text(Curves(FRAMES_S, {"side_7": np.multiply(RIGHT, 1.25)}).text())
    write_known_study(true_curves="true.csv")
    (run,) = command.json("evaluate", "run")["runs"]
    assert (run["frames_s"], run["rois"]["left"]["means"]) == (FRAMES, LEFT)
    assert run["rois"]["side_7"]["area"] == np.ptp(FRAMES_S, axis=1) @ RIGHT
    assert run["rois"]["side_7"]["area_bias"] == pytest.approx(-0.2)
    assert run["rois"]["left"]["true_means"] is None
    printed = command.ok("evaluate", "run").out
    assert "Curves of run, in Bq/ml" in printed and "bias of area %" in printed
    replaced = command.json("evaluate", "run", "--roi", "side.nii")["runs"][0]["rois"]
    assert replaced["side_7"]["true_means"] is None


@pytest.mark.parametrize("out", ["dicom", "all.nii.gz", "all.hdr"])
def test_an_export_keeps_the_frames_and_their_times(command, out):
    write_known_study()
    made = command.json("export", "run", "--out", out)
    assert (made["frames"], made["suv"]) == (6, out == "dicom")
    facts = command.json("info", out, "--plot", "frames.png")
    assert (facts["shape"][3], facts["frames_s"], facts["unit"]) == (6, FRAMES, "Bq/ml")
    (found,) = command.json("evaluate", out, "--roi", "side.nii", "--reference", "run")["runs"]
    assert found["frames_s"] == FRAMES
    assert found["rois"]["side_3"]["means"] == pytest.approx(LEFT, abs=0.02)
    assert max(found["nrmsd"][1:]) < 1e-3
    if out != "dicom":
        assert Path("all.json").read_text() == Path("run/image.json").read_text()
        assert made["bids_needs"] == command.json("info", "run")["bids_needs"] != []


def test_a_sidecar_never_replaces_a_user_s_file_nor_outlives_its_image(command):
    write_known_study()
    Path("mine.json").write_text("mine")
    assert "gets no sidecar" in command.ok("export", "run", "--out", "mine.nii", "--force").err
    assert Path("mine.json").read_text() == "mine"
    assert "times are not known" in str(command.json("info", "mine.nii")["doubts"])
    command.ok("export", "run", "--out", "all.nii")
    command.ok("export", "all.nii", "--out", "again.nii")
    again = json.loads(Path("again.json").read_text())
    assert (again["InjectionStart"], again["ImageDecayCorrected"]) == (-10, True)
    assert "ReconMethodName" not in again
    command.ok("export", "side.nii", "--out", "all.nii", "--force")
    assert not Path("all.json").exists()


def test_frames_without_times_are_numbered(command):
    values = np.stack([frame(n).data for n in range(6)], axis=3)
    nibabel.save(nibabel.Nifti1Image(values, AFFINE), "bare.nii")
    nibabel.save(nibabel.Nifti1Image((halves() == 7).astype("u1"), AFFINE), "right.nii")
    (found,) = sdprecon.evaluate("bare.nii", rois=["right.nii"], report="r.html")["runs"]
    assert (found["frames_s"], found["rois"]["right"]["means"]) == (None, RIGHT)
    assert found["rois"]["right"]["area"] is None
    assert list(sdprecon.evaluate("bare.nii")["runs"][0]["rois"]) == ["whole image"]
    assert "evaluate it alone" in command.refusal("evaluate", "bare.nii", "right.nii")
    write_known_study(images=[frame(1), frame(2)], frames_s=FRAMES_S[:2])
    assert "time frames are not" in command.refusal("evaluate", "bare.nii", "--reference", "run")


def test_facts_for_the_sidecar_can_be_added_in_an_export(command):
    write_known_study()
    added = "--set", "input.exam.bids.TracerName=FDG"
    assert "TracerName" not in command.json("export", "run", "--out", "a.nii", *added)["bids_needs"]
    command.ok("export", "run", "--out", "dicom", "--set", "input.exam.bids=a.json")
    first = pydicom.dcmread("dicom/00001.dcm")
    assert first.RadiopharmaceuticalInformationSequence[0].Radiopharmaceutical == "FDG"
    refusal = command.refusal("export", "run", "--out", "b.nii", "--set", "input.exam.bids.Units=x")
    assert "Units describes the image" in refusal


def test_an_export_quotes_the_error_of_a_frame_that_failed(command):
    jobs = [{"folder": "frame0-5s", "settings": {"input.frame_s": [0, 5]}}]
    Path("batch/frame0-5s").mkdir(parents=True)
    Path("batch/batch.json").write_text(json.dumps({"format_version": 1, "jobs": jobs}))
    assert "is not finished" in command.refusal("export", "batch", "--out", "dicom")
    note_error(Path("batch/frame0-5s"), "the disk is full")
    refusal = command.refusal("export", "batch", "--out", "dicom")
    assert "this job failed: the disk is full" in refusal and "leave its frame out" in refusal
