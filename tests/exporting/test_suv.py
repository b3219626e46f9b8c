"""A phantom that holds the whole dose, evenly, has an SUV of 1 if its weight is its volume.

The phantoms are longer than the scanner, whose few wide rings would make their ends overshoot.
"""

import json
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import siemens_files
import uproot
import yaml
from exported import (
    EXAM,
    QUICK,
    assert_valid,
    converted,
    headers,
    spot_run,
    suv_factor,
    voxels,
    write_scan,
)
from scan_reading import read_dataset

import sdprecon
from sdprecon.formats.siemens.files import open_raw
from sdprecon.formats.siemens.header import stated_exam

RING = {"detectors": 96, "radius_mm": 150, "bins": 49, "rings": 8, "ring_pitch_mm": 20}
GRID = {"shape": 24, "voxel_mm": 8}
WAITED_S = 55 * 60 + 30  # in EXAM, across midnight
SOLVER = QUICK | {"algorithm.iterations": 5}


def mean_suv(files, radius_mm, z_mm):
    values, places = voxels(files)
    inside = (np.hypot(*places.T[:2]) < radius_mm) & (z_mm[0] <= places[:, 2])
    (factor,) = {suv_factor(file) for file in files}
    return factor * values[inside & (places[:, 2] <= z_mm[1])].mean()


def write_yaml(name, **sections):
    Path(name).write_text(yaml.safe_dump(sections))
    return name


@pytest.mark.parametrize("beds", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_calibrated_simulation_gives_its_suv(command, beds):
    x, y, _ = (np.indices((80, 80, 160)) - 39.5) * 2
    water = np.hypot(x, y) < 70
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -79, -79, -159
    nibabel.save(nibabel.Nifti1Image(water.astype("f4"), affine), "phantom.nii")
    ml = water.sum() * 0.008
    simulation = {"activity_bq_ml": float(20e6 * 0.5 ** (WAITED_S / 6586.2) / ml), "beds": beds}
    exam = EXAM | {"dose_mbq": 20, "weight_kg": float(ml / 1000)}
    given = {"phantom": "phantom.nii", "half_life_s": 6586.2, "exam": exam}
    write_yaml("sim.yaml", scanner=RING, image=GRID, input=given | {"simulation": simulation})
    command.ok("simulate", "--config", "sim.yaml", "--out", "data")
    sdprecon.reconstruct("data", settings=SOLVER, out="run", threads=1)
    assert "ready for SUV" in command.ok("export", "run", "--out", "dicom").out
    files = headers("dicom")
    assert mean_suv(files, 45, (-50, 50)) == pytest.approx(1, abs=0.02)
    assert files[0].SeriesType[0] == ("WHOLE BODY" if beds > 1 else "STATIC")
    assert command.json("info", "data/bed1" if beds > 1 else "data")["exam"]["dose_mbq"] == 20
    assert_valid("dicom")
    if beds > 1:
        assert_valid(sdprecon.export("run", out="joined", like="dicom"))


@pytest.mark.slow
def test_the_manuals_example_shows_the_liver_at_its_suv(command):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text()
    Path("torso.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
    for line in re.search(r"```sh\n(.*?)```", page, re.S)[1].splitlines():
        printed = command.ok(*line.split()[1:]).out
    assert printed in page
    files = headers("dicom")
    values, places = voxels(files)
    in_liver = np.linalg.norm(places - [-60, -30, -20], axis=1) < 25
    assert values[in_liver].mean() * suv_factor(files[0]) == pytest.approx(2.3, rel=0.03)


def decays_in_a_rod(bq, half_life_s, seconds, radius_mm=50, length_mm=200):
    """Follow the photons of every decay to an ideal cylinder. Gives GATE's columns."""
    random, rate = np.random.default_rng(1), np.log(2) / half_life_s
    times = random.exponential(1 / rate, round(bq / rate))  # one for each atom at the start
    times = np.sort(times[times < seconds])
    turn, area, height, angle, cosine = random.random((5, len(times)))
    start = radius_mm * np.sqrt(area) * np.exp(2j * np.pi * turn)
    way, cosine = np.exp(2j * np.pi * angle), 2 * cosine - 1
    along, columns, seen = (start * way.conj()).real, {}, True
    for photon, sign in (("1", 1), ("2", -1)):
        reach = sign * np.sqrt(along**2 + 150**2 - abs(start) ** 2) - along
        end = start + reach * way
        z = (height - 0.5) * length_mm + reach * cosine / np.sqrt(1 - cosine**2)
        for axis, values in zip("XYZ", (end.real, end.imag, z), strict=True):
            columns[f"globalPos{axis}{photon}"] = values.astype("f4")
        columns[f"time{photon}"], seen = times, seen & (abs(z) < 80)
    return {key: values[seen] for key, values in columns.items()}


@pytest.fixture
def rod():
    """The events of 300 s of a rod of O-15, and the keys that describe its scan."""
    exam = EXAM | {"injection": "2026-03-02 00:12:00", "dose_mbq": 0.04}
    exam |= {"weight_kg": np.pi * 5**2 * 20 / 1000, "corrections": ["attenuation"]}  # in a vacuum
    given = {"normalisation": "geometric", "calibration": 1, "half_life_s": 122.24, "exam": exam}
    return decays_in_a_rod(40e3 * 0.5 ** (210 / 122.24), 122.24, 300), given


def write_root(columns):
    with uproot.recreate("scan.root", compression=None) as file:
        file.mktree("Coincidences", {key: values.dtype for key, values in columns.items()})
        file["Coincidences"].extend(columns)
    return "scan.root"


@pytest.mark.slow
def test_a_scan_with_a_duration_gives_its_suv_through_a_prepared_folder(command, rod):
    columns, given = rod
    write_yaml("gate.yaml", scanner=RING, input={"events": write_root(columns)})
    np.save("counts.npy", sdprecon.open_dataset("gate.yaml").counts)
    given |= {"counts": "counts.npy", "axes": ["view", "bin", "plane"], "duration_s": 300}
    data = sdprecon.prepare(write_yaml("scan.yaml", scanner=RING, image=GRID, input=given))
    sdprecon.export(sdprecon.reconstruct(data, settings=SOLVER, threads=1), out="dicom")
    files = headers("dicom")
    assert mean_suv(files, 35, (-50, 50)) == pytest.approx(1, abs=0.03)
    assert files[0].ActualFrameDuration == 300_000


@pytest.mark.slow
def test_a_batch_of_frames_is_a_dynamic_series_with_one_suv(command, rod):
    columns, given = rod
    frames = [[120, 290], [0, 40], [40, 120]]
    given |= {"events": write_root(columns), "frame_s": frames}
    write_yaml("scan.yaml", scanner=RING, image=GRID, input=given)
    sdprecon.batch("scan.yaml", settings=SOLVER, out="batch", workers=1)
    assert command.json("export", "batch", "--out", "dicom")["frames"] == 3
    files = headers("dicom")
    slices = files[0].NumberOfSlices
    assert [file.ImageIndex for file in files] == [*range(1, 3 * slices + 1)]
    assert (files[0].SeriesType[0], files[0].NumberOfTimeSlices) == ("DYNAMIC", 3)
    clocks = "001530", "001610", "001730"
    for n, (start, end) in enumerate(sorted(frames)):
        own = files[n * slices : (n + 1) * slices]
        assert mean_suv(own, 35, (-50, 50)) == pytest.approx(1, abs=0.03)
        assert (own[0].SeriesTime[:6], own[0].AcquisitionTime[:6]) == (clocks[0], clocks[n])
        assert own[0].ActualFrameDuration == 1000 * (end - start)
        mean = (0.5 ** (np.linspace(start, end, 100_000) / 122.24)).mean()
        assert own[0].DecayFactor == pytest.approx(1 / mean, rel=1e-4)
        assert 0.5 ** (own[0].FrameReferenceTime / 122_240) == pytest.approx(mean, rel=1e-4)

    assert "one time frame" in command.refusal("export", "batch", "--out", "all.hv")
    command.ok("export", "batch", "--out", "all.npz")
    assert np.load("all.npz")["frames_s"].tolist() == sorted(frames)
    command.ok("export", "batch", "--out", "all.nii.gz")
    for path in Path("batch").glob("*/run.json"):
        path.write_text(path.read_text().replace('"start": "2026-03-02 00:15:30",', ""))
    command.ok("export", "batch", "--out", "untimed")
    assert not headers("untimed")[0].AcquisitionTime
    assert command.json("export", "batch", "--out", "joined", "--like", "dicom")["suv"]
    assert headers("joined")[-1].FrameOfReferenceUID == files[0].FrameOfReferenceUID
    names = [f"batch/frame{start}-{end}s/image.nii.gz" for start, end in sorted(frames)]
    own = nibabel.as_closest_canonical(nibabel.concat_images(names))
    whole = nibabel.as_closest_canonical(nibabel.load("all.nii.gz"))
    for back in (whole, converted("dicom"), converted("untimed")):
        np.testing.assert_allclose(back.affine, own.affine, atol=1e-3)
        assert np.abs(back.get_fdata() - own.get_fdata()).max() < own.get_fdata().max() / 64000
    for series in ("dicom", "untimed", "joined"):
        assert_valid(series)
    Path(names[1]).with_name("run.json").unlink()
    assert "is not finished" in command.refusal("export", "batch", "--out", "other")


@pytest.mark.slow
def test_a_later_bed_is_corrected_to_the_start_of_the_first(command):
    """The same counts, a half-life later, come from twice the activity at the start."""
    keys = {"calibration": 1, "duration_s": 60, "half_life_s": 120}
    late = EXAM | {"start": "2026-03-02 00:17:30"}
    write_scan("late", exam=late, origin_ras_mm=[0, 0, 56], **keys)
    write_scan("early", exam=EXAM, **keys)
    write_yaml("beds.yaml", beds=["late.yaml", "early.yaml"])
    sdprecon.export(sdprecon.reconstruct("beds.yaml", settings=QUICK, threads=1), out="dicom")
    files = headers("dicom")
    early, later = voxels(files[:7])[0], voxels(files[7:])[0]
    assert later.sum() == pytest.approx(2 * early.sum(), rel=1e-3)
    assert {file.SeriesTime[:6] for file in files} == {"001530"}
    assert [file.AcquisitionTime[:6] for file in files] == ["001530"] * 7 + ["001730"] * 7
    assert files[7].DecayFactor == pytest.approx(2 * files[6].DecayFactor)

    write_scan("late", exam=EXAM, origin_ras_mm=[0, 0, 56], **keys)
    run = sdprecon.reconstruct("beds.yaml", settings=QUICK, threads=1, force=True)
    assert "decay between them is not corrected" in run.record["doubts"][-1]


def test_what_is_not_known_is_not_written_and_can_be_added(command):
    spot_run(calibration=2, duration_s=60, half_life_s=1200, attenuation_factors=1)
    assert len(command.json("export", "run", "--out", "bare")["suv_needs"]) == 4
    first = headers("bare")[0]
    stated = {element.keyword for element in first.RadiopharmaceuticalInformationSequence[0]}
    assert stated == {"RadionuclideHalfLife", "RadionuclideCodeSequence"}
    assert "PatientWeight" not in first
    sdprecon.export("run", out="full", settings={"input.exam": EXAM})
    assert suv_factor(headers("full")[0]) == pytest.approx(70e3 / 200e6 * 2 ** (WAITED_S / 1200))
    refusal = command.refusal("export", "run", "--out", "x", "--set", "input.half_life_s=6586")
    assert "was corrected for a half-life of 1200 s" in refusal
    slip = json.dumps(EXAM | {"injection": "2026-03-02 23:20"})
    assert (
        "after the scan"
        in command.ok("export", "run", "--out", "y", "--set", f"input.exam={slip}").err
    )


def test_a_calibration_alone_is_no_correction_for_decay(command):
    spot_run(calibration=2, attenuation_factors=1, scatter=0, exam=EXAM)
    (lacking,) = command.json("export", "run", "--out", "dicom")["suv_needs"]
    first = headers("dicom")[0]
    assert "decay" in lacking
    assert (first.DecayCorrection, first.CorrectedImage) == ("NONE", ["ATTN", "DCAL"])
    twice = {"duration_s": 5, "exam": {"corrections": ["decay"]}}
    assert "corrected twice" in command.refusal("reconstruct", write_scan(**twice))
    assert "input.duration_s" in command.refusal("reconstruct", write_scan(half_life_s=5))


def test_a_siemens_header_gives_the_times_and_the_dose_unless_overridden(command, tmp_path):
    keys = {
        "%study date (yyyy:mm:dd)": "2020:01:02",
        "%study time (hh:mm:ss GMT+00:00)": "10:00:00",
        "%tracer injection date (yyyy:mm:dd)": "2020:01:02",
        "%tracer injection time (hh:mm:ss GMT+00:00)": "09:00:00",
        "tracer activity at time of injection (Bq)": "2e+008",
        "isotope gamma halflife (sec)": 6586.2,
    }
    words = siemens_files.timed(np.full((20, 3), 42), np.full((20, 1), 42))
    path = siemens_files.write_list(tmp_path, words, **keys)

    def exam(**given):
        return read_dataset(write_yaml("scan.yaml", input={"events": path.name, **given})).exam

    own = exam(calibration=1)
    assert ((own.start - own.injection).seconds, own.dose_mbq) == (3600, 200)
    assert (own.corrections, own.times_s) == (("decay", "randoms"), (0, 0.02))
    # A local time must not be set against the header's GMT.
    local = exam(exam={"start": "2020-01-02 11:00", "dose_mbq": 190})
    assert (local.start.hour, local.injection, local.dose_mbq) == (11, None, 190)
    assert "decay" not in local.corrections
    with pytest.raises(sdprecon.InputError, match="has its own times"):
        exam(duration_s=5)
    siemens_files.write_list(tmp_path, words, **dict.fromkeys(keys, "unknown"))
    assert exam().record().keys() - {"bids"} == {
        "format_version",
        "times_s",
        "total_of_s",
        "corrections",
    }


def test_a_real_siemens_header(shared_data):
    exam = stated_exam(open_raw(shared_data / "mmr-listmode/PET_ACQ_small.l.hdr.STIR").header)
    assert str(exam.injection) == "2017-03-27 16:07:00+00:00"
    assert str(exam.start) == "2017-03-27 17:00:35+00:00"
    assert (exam.dose_mbq, exam.half_life_s) == (46.5, 6586.2)


def test_the_stored_record_of_an_exam_still_gives_its_suv(command):
    """tests/stored/exam-v1 has a calibrated dataset and its run. Never write them anew."""
    shutil.copytree(Path(__file__).parents[1] / "stored" / "exam-v1", "old")
    sdprecon.reconstruct("old/dataset", settings=QUICK, out="new", threads=1)
    for run in ("old/run", "new"):
        first = headers(sdprecon.export(run, out=f"{run}_dicom"))[0]
        assert suv_factor(first) == pytest.approx(70e3 / 200e6 * 2 ** (WAITED_S / 6586.2))
    record = json.loads(Path("new/run.json").read_text())
    for change, message in (({"format_version": 2}, "newer"), ({"start": 5}, "exam: ")):
        Path("new/run.json").write_text(json.dumps(record | {"exam": record["exam"] | change}))
        assert message in command.refusal("export", "new", "--out", "other")
