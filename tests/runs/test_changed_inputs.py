"""--resume and batch notice any change in what was read, however it was named."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import yaml
from dicom_files import write_series

import sdprecon

RING = {"detectors": 32, "radius_mm": 100, "bins": 15, "rings": 2, "ring_pitch_mm": 10}
QUICK = "--algorithm", "osem", "--subsets", 2, "--iterations", 1


def save(name, **values):
    Path(name).write_text(yaml.safe_dump(values))


def save_events(name, seed=0):
    random = np.random.default_rng(seed)
    first = random.integers(32, size=500)
    second = (first + random.integers(13, 20, size=500)) % 32
    np.save(name, np.c_[random.integers(2, size=500), first, random.integers(2, size=500), second])


def save_scan(name, events="part1.npy", **given):
    source = {"file": events, "columns": ["ring1", "detector1", "ring2", "detector2"]}
    save(name, scanner=RING, image={"shape": 8, "fov_mm": 120}, input={"events": source, **given})


@pytest.fixture
def resume(command):
    """Runs once, checks that nothing is then done again, and gives the refusal after `change`."""
    save_events("part1.npy")

    def refusal_after(change, data="scan.yaml"):
        arguments = "reconstruct", data, *QUICK, "--out", "run", "--resume"
        command.ok(*arguments)
        written = Path("run/run.json").stat().st_mtime_ns
        command.ok(*arguments)
        assert Path("run/run.json").stat().st_mtime_ns == written
        change()
        outcome = command(*arguments)
        assert outcome.status == 2
        return outcome.err

    return refusal_after


def test_an_edited_list_of_beds(resume):
    for n, z in enumerate((0, -10, -15)):
        save_scan(f"bed{n}.yaml", origin_ras_mm=[0, 0, z])
    save("scan.yaml", beds=["bed0.yaml", "bed1.yaml"])
    refusal = resume(lambda: save("scan.yaml", beds=["bed0.yaml", "bed2.yaml"]))
    assert "scan.yaml has other content" in refusal


def test_a_yaml_between_two_others(resume):
    save_scan("inner.yaml")
    save("middle.yaml", input={"data": "inner.yaml"})
    save("scan.yaml", input={"data": "middle.yaml"})
    refusal = resume(lambda: save("middle.yaml", input={"data": "inner.yaml", "position": "FFS"}))
    assert "middle.yaml has other content" in refusal


def test_a_new_file_under_a_pattern(resume):
    save_scan("scan.yaml", "part*.npy")
    assert "now gives part2.npy" in resume(lambda: save_events("part2.npy", 1))


def test_a_removed_file_under_a_pattern(resume):
    save_events("part2.npy", 1)
    save_scan("scan.yaml", "part*.npy")
    assert "no longer gives part2.npy" in resume(Path("part2.npy").unlink)


@pytest.mark.parametrize("named", ["ct", "ct/IM0"])
def test_a_series_that_gains_slices(resume, named):
    place = {"voxel": (20, 20, 5), "corner": (-50, -50, -10), "PatientPosition": "HFS"}
    hu = np.pad(np.zeros((4, 4, 5)), ((1, 1), (1, 1), (0, 0)), constant_values=-1000)
    write_series(Path("whole"), hu, **place)
    shutil.copytree("whole", "ct", ignore=shutil.ignore_patterns("IM[34]"))
    save_scan("scan.yaml", attenuation_map=named, origin_ras_mm=[0, 0, 0])
    refusal = resume(lambda: shutil.copytree("whole", "ct", dirs_exist_ok=True))
    assert "ct has other content: it now gives IM3 and 1 more" in refusal


def test_a_batch_does_not_count_a_job_whose_data_has_grown(command):
    save_events("part1.npy")
    save_scan("scan.yaml", "part*.npy")
    settings = {"algorithm.name": "osem", "algorithm.subsets": 2, "algorithm.iterations": 1}
    sdprecon.reconstruct("scan.yaml", settings=settings, out="b/iterations1", threads=1)
    arguments = ["batch", "scan.yaml", "--sweep", "algorithm.iterations=[1]", "--out", "b"]
    arguments += ["--set", "algorithm.name=osem", "--set", "algorithm.subsets=2"]
    assert command.json(*arguments)["skipped"] == 1
    save_events("part2.npy", 1)
    outcome = command(*arguments)
    assert outcome.status == 1
    assert "now gives part2.npy" in outcome.err


def test_an_earlier_release_s_run_stands_until_an_unlisted_yaml_changes(command):
    save_events("part1.npy")
    for name, position in (("inner.yaml", "HFS"), ("other.yaml", "FFS")):
        save_scan(name, position=position)
    save("scan.yaml", input={"data": "inner.yaml"})
    arguments = "reconstruct", "scan.yaml", *QUICK, "--out", "run", "--resume"
    command.ok(*arguments)
    record = json.loads(Path("run/run.json").read_text())
    del record["inputs"][str(Path("scan.yaml").absolute())]
    record["versions"]["sdprecon"] = "0.2.0"
    Path("run/run.json").write_text(json.dumps(record))
    command.ok(*arguments)
    assert sdprecon.open_run("run").record == record
    save("scan.yaml", input={"data": "other.yaml"})
    assert command(*arguments).status == 2


def test_any_name_serves_for_a_region(command):
    save_events("part1.npy")
    save_scan("inner.yaml")
    nibabel.save(nibabel.Nifti1Image(np.ones((3, 3, 3), "u1"), np.diag([20, 20, 5, 1])), "a.nii")
    names = ["a" * 300, "é" * 120, "left/right", "liver"]
    save("scan.yaml", input={"data": "inner.yaml"}, rois=dict.fromkeys(names, "a.nii"))
    command.ok("prepare", "scan.yaml", "--out", "prepared")
    command.ok("reconstruct", "prepared", *QUICK, "--out", "run")
    assert sorted(sdprecon.open_run("run").rois()) == sorted(names)
    assert Path("run/roi_liver.nii.gz").exists()


def test_an_unknown_key_is_called_that_beside_a_dataset(command):
    save_events("part1.npy")
    save_scan("scan.yaml")
    for key in ("input.fraction", "scanner.fraction", "input.exam.fraction", "image.fraction"):
        assert "unknown key" in command.refusal("reconstruct", "scan.yaml", "--set", f"{key}=1")
