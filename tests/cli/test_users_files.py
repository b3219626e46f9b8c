"""No command replaces or deletes a file that sdprecon did not write, or one of its own inputs."""

import errno
import os
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from cluster_support import summary
from support import SMALL_2D, SMALL_3D, write_config

import sdprecon
from sdprecon.batches import running
from sdprecon.batches.jobs import run_task
from sdprecon.datasets.named_files import named_files

STORED = Path(__file__).parents[1] / "stored" / "v1"
TINY = yaml.safe_load((STORED / "config.yaml").read_text())
TINY |= {"algorithm": {"name": "bsrem", "subsets": 2, "iterations": 1}}
RUN = ["image.nii.gz", "preview.png", "log.csv", "run.json", "checkpoint.npz", "truth.nii.gz"]
RUN += ["roi_all.nii.gz", "reference.nii.gz", "last_good.csv", "last_good.nii.gz", "error.txt"]
OTHER_KINDS = "run.json", "checkpoint.npz", "batch.json", "dataset.yaml"
NAMES = [
    *RUN, *(f"beta2/{name}" for name in RUN), "bed1/checkpoint.npz", "bed1/image.nii.gz",
    "bedside/checkpoint.npz", "dataset.yaml", "counts.npy", "factors.npy", "rois/all.nii.gz",
    "rois/mine.nii.gz", "summary.csv", "batch.json", "r.html", "p.png", "t.yaml", "s.npy", "s.hs",
    "s.s", ".x.partial", ".results.partial/a", ".lock", ".superseded",
]  # fmt: skip


@pytest.fixture(autouse=True)
def small_inputs(command, tmp_path, monkeypatch):
    """A batch's jobs run in this process, since a new one costs a second."""
    monkeypatch.setattr(running, "run_locally", lambda tasks, *_: (run_task(t) for t in tasks))
    write_config(tmp_path, TINY)
    shutil.copytree(STORED, tmp_path / "v1")


def snapshot(folder):
    paths = (path for path in Path(folder).rglob("*") if path.is_symlink() or path.is_file())
    return {path: path.readlink() if path.is_symlink() else path.read_bytes() for path in paths}


def aimed_at(out, seed):
    config = "--config", "small.yaml", "--set", f"input.simulation.seed={seed}"
    image = "v1/run/image.nii.gz"
    return {
        "simulate": ("simulate", *config, "--out", out),
        "reconstruct": ("reconstruct", *config, "--out", out),
        "batch": ("batch", *config, "--sweep", "prior.beta=[2]", "--out", out),
        "tune": ("tune", *config, "--threads", 1, "--out", f"{out}/t.yaml"),
        "report": ("evaluate", image, "--report", f"{out}/r.html"),
        "plot": ("info", image, "--plot", f"{out}/p.png"),
        "npy": ("project", image, "--like", "small.yaml", "--out", f"{out}/s.npy"),
        "hs": ("project", image, "--like", "v1/dataset", "--out", f"{out}/s.hs"),
    }


def add_users_files(folder, rng):
    """Some are new, some are links, and some are edits of what sdprecon wrote."""
    ours = [str(path.relative_to(folder)) for path in sorted(folder.rglob("[!.]*.*"))]
    ours = [name for name in ours if not name.endswith(".npz")]
    chosen = rng.sample(NAMES, rng.randrange(10, len(NAMES))) + rng.sample(
        ours, bool(ours) * rng.randrange(2)
    )
    for name in chosen:
        path, content = folder / name, rng.randbytes(20)
        path.parent.mkdir(parents=True, exist_ok=True)
        if name in ours and not path.is_symlink():
            path.write_bytes(path.read_bytes() + b"\n# mine\n")
            continue
        path.unlink(missing_ok=True)
        if rng.random() < 0.2:
            (target := Path(f"linked{content.hex()}").absolute()).write_bytes(content)
            path.symlink_to(target)
        else:
            path.write_bytes(content)
    return {folder / name for name in chosen}


@pytest.mark.slow
@pytest.mark.parametrize("name", aimed_at("", 0))
def test_outputs_aimed_at_folders_of_users_files_lose_none(command, name):
    """After each refusal the user moves one file away, until the command works among the rest."""
    rng, refusals = random.Random(name), 0
    for case in range(4):
        folder = Path(f"out{case}")
        if case % 2:
            command.ok(*aimed_at(folder, 0)[name])
        added = add_users_files(folder, rng)
        mine = {path: data for path, data in snapshot(folder).items() if path in added}
        command(*aimed_at(folder, 1)[name], *["--resume"] * (name == "reconstruct"))
        while (outcome := command(*aimed_at(folder, 2)[name], "--force")).status:
            assert outcome.status == 2 or "beta2 failed" in outcome.err
            assert snapshot(folder).items() >= mine.items()
            named = [path for path in mine if f"{path}:" in outcome.err]
            path = min(named or [path for path in mine if path.name in OTHER_KINDS])
            path.unlink()
            del mine[path]
            refusals += 1
        assert snapshot(folder).items() >= mine.items()
    assert refusals
    assert all(path.read_bytes().hex() == path.name[6:] for path in Path().glob("linked*"))


@pytest.mark.parametrize("name", aimed_at("", 0))
def test_force_replaces_a_result_that_was_moved(command, name):
    command.ok(*aimed_at("first", 0)[name])
    shutil.copytree("first", "moved", copy_function=shutil.copyfile)
    command.ok(*aimed_at("moved", 1)[name], "--force")


@pytest.mark.parametrize("name", aimed_at("", 0))
def test_every_command_names_a_full_disk(command, monkeypatch, name):
    def fsync(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    outcome = command(*aimed_at("out", 0)[name])
    assert outcome.status == 1 and "the disk is full" in outcome.err
    assert snapshot("out") == {}


@pytest.mark.parametrize("name", ["truth.nii.gz", "roi_all.nii.gz", "preview.png"])
def test_a_refusal_comes_before_the_work_and_changes_nothing(command, name):
    command.ok(*aimed_at("out", 0)["reconstruct"])
    Path("out", name).write_text("mine")
    before = snapshot("out")
    assert name in command.refusal(*aimed_at("out", 1)["reconstruct"], "--force")
    command.ok(*aimed_at("out", 0)["reconstruct"], "--resume")
    assert snapshot("out") == before


@pytest.mark.parametrize(
    "flags",
    [
        ("--like", "out"),
        ("--reference", "out/../out/truth.nii.gz"),
        ("--set", "algorithm.start=link.nii.gz"),
        ("--set", "input.phantom=out/image.nii.gz"),
    ],
)
def test_an_earlier_result_that_is_an_input_is_not_replaced(command, flags):
    command.ok("reconstruct", "small.yaml", "--out", "out")
    Path("link.nii.gz").symlink_to("out/image.nii.gz")
    before = snapshot("out")
    outcome = command("reconstruct", "small.yaml", "--out", "out", "--force", *flags)
    assert outcome.status == 2 and "is one of the inputs" in outcome.err
    assert snapshot("out") == before


def test_a_phantom_a_config_and_another_jobs_start_are_inputs(command):
    command.ok("simulate", "--config", "small.yaml", "--out", "data")
    flags = "--set", "input.phantom=data/truth.nii.gz", "--out", "data", "--force"
    assert "one of the inputs" in command.refusal("simulate", "--config", "small.yaml", *flags)
    command.ok("tune", "small.yaml", "--out", "t.yaml")
    assert "one of the inputs" in command.refusal("tune", "t.yaml", "--out", "t.yaml", "--force")
    batch = "batch", "--config", "small.yaml", "--out", "study", "--sweep"
    command.ok(*batch, "algorithm.start=[uniform]")
    starts = "algorithm.start=[uniform, study/start-uniform]"
    assert "one of the inputs" in command.refusal(*batch, starts, "--force")


def test_the_files_of_beds_and_of_a_petric_folder_are_inputs(shared_data):
    Path("beds.yaml").write_text("beds: [v1/dataset, beds.yaml]")
    assert Path("v1/dataset/rois/all.nii.gz").absolute() in named_files("beds.yaml")
    folder = next(shared_data.rglob("kappa.hv")).parent
    assert {"kappa.v", "OSEM_image.hv", "prompts.s"} <= {path.name for path in named_files(folder)}


def test_a_users_error_txt_does_not_fail_a_job(command):
    command.ok(*aimed_at("out", 0)["batch"])
    Path("out/beta2/error.txt").write_text("my notes")
    command.ok(*aimed_at("out", 0)["batch"])
    assert summary(Path("out"))["beta2"]["status"] == "done"


def test_a_run_beside_a_users_dataset_can_be_forced(command):
    Path("mine").mkdir()
    described = {"scanner": TINY["scanner"], "truth": "../v1/run/truth.nii.gz"}
    described["input"] = {"counts": "../v1/dataset/counts.npy", "axes": ["view", "bin", "plane"]}
    write_config(Path("mine"), described, "dataset.yaml")
    for _ in range(2):
        command.ok("reconstruct", "mine", "--config", "small.yaml", "--out", "mine", "--force")


def test_fewer_beds_leave_none_of_the_old_ones_but_a_users_file(command):
    start = "simulate", "--config", write_config(Path(), SMALL_3D, "3d.yaml"), "--out", "data"
    command.ok(*start, "--set", "input.simulation.beds=2")
    np.save("data/bed2/mine.npy", [1])
    command.ok(*start, "--force")
    assert [path.name for path in Path("data").glob("bed*/*")] == ["mine.npy"]


def test_a_run_that_diverges_keeps_a_users_last_good(command):
    Path("out").mkdir()
    Path("out/last_good.csv").write_text("mine")
    values = SMALL_2D | {"algorithm": {"name": "bsrem", "subsets": 6, "iterations": 5}}
    values["algorithm"]["parameters"] = {"bsrem": {6: {"lambda0": 1000, "a": 0.001}}}
    outcome = command("reconstruct", write_config(Path(), values, "bad.yaml"), "--out", "out")
    assert outcome.status == 1 and "last_good_2.nii.gz" in outcome.err
    command.ok("reconstruct", "small.yaml", "--out", "out", "--force")
    assert [path.read_text() for path in Path("out").glob("last_good*")] == ["mine"]


@pytest.mark.parametrize(
    ("name", "folder"),
    [
        ("simulate", "dataset"),
        ("reconstruct", "run"),
        ("reconstruct", "stopped"),
        ("batch", "batch"),
    ],
)
def test_force_replaces_a_folder_without_a_list_and_keeps_what_lies_beside(command, name, folder):
    mine = [Path("v1", folder, file) for file in ("roi_mine.nii.gz", "last_good.csv", "mine.npy")]
    for path in mine:
        shutil.copy(STORED / "run" / "log.csv", path)
    for seed in (1, 2):
        command.ok(*aimed_at(f"v1/{folder}", seed)[name], "--force")
    assert all(path.read_bytes() == (STORED / "run" / "log.csv").read_bytes() for path in mine)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("simulate", "dataset/counts.npy"),
        ("simulate", "dataset/dataset.yaml"),
        ("reconstruct", "run/image.nii.gz"),
        ("batch", "batch/summary.csv"),
    ],
)
def test_a_replaced_file_in_a_folder_without_a_list_is_kept(command, name, file):
    path = Path("v1", file)
    path.write_bytes(b"# mine\n" + path.read_bytes())
    before = snapshot("v1")
    assert path.name in command.refusal(*aimed_at(path.parent, 1)[name], "--force")
    assert snapshot("v1") == before


def test_an_error_in_a_batch_without_a_list_still_counts_and_is_cleared():
    Path("v1/batch/beta2/error.txt").write_text("it broke\nin detail\n")
    Path("v1/batch/summary.csv").write_text("folder,status,error\nbeta2,failed,it broke\n")
    assert [group["beta"] for group in sdprecon.evaluate("v1/batch")["groups"]] == [0.5]
    sweep = {"prior.beta": [0.5, 2]}
    sdprecon.batch("v1/dataset", config="v1/config.yaml", sweep=sweep, out="v1/batch")
    assert not Path("v1/batch/beta2/error.txt").exists()
