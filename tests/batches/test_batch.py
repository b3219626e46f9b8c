"""Batches on local processes and in shards."""

import json
import logging
import os
import shutil
import signal

import psutil
import pytest
from cluster_support import (
    ENDLESS,
    assert_same_run,
    contents,
    flags,
    saved_iteration,
    started,
    summary,
    two_cpus,
    wait_for,
)
from support import SMALL_2D, SMALL_3D, cli, write_config

import sdprecon
from sdprecon import InputError
from sdprecon.batches import local_pool
from sdprecon.batches.jobs import Outcome, Task, run_task
from sdprecon.batches.running import _follow
from sdprecon.datasets.description import load_request
from sdprecon.system.resources import memory_limit

SWEEP = {"input.simulation.seed": "0..1", "prior.beta": [0.5, 2]}
NAMES = ["seed0_beta0.5", "seed0_beta2", "seed1_beta0.5", "seed1_beta2"]


@pytest.fixture
def launches(monkeypatch):
    """The worker processes that are started."""
    processes, start = [], local_pool._start
    monkeypatch.setattr(local_pool, "_start", lambda: processes.append(start()) or processes[-1])
    return processes


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    config = write_config(folder, SMALL_2D | {"sweep": SWEEP})
    return config, sdprecon.batch(config, out=folder / "batch")


def test_a_warning_names_all_its_jobs(tmp_path, caplog):
    outcomes = [
        Outcome("a", None, ("few counts",)),
        Outcome("b"),
        Outcome("c", None, ("few counts",)),
    ]
    _follow(iter(outcomes), tmp_path, dict.fromkeys("abc"))
    warnings = [each.message for each in caplog.records if each.levelno == logging.WARNING]
    assert warnings == ["a: few counts", "2 of 3 jobs (a, c): few counts"]


def test_the_summary_has_each_job_s_warnings(finished, tmp_path):
    config, folder = finished[0], shutil.copytree(finished[1], tmp_path / "batch")
    path = folder / NAMES[1] / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"doubts": ["one", "and\ntwo"]}))
    sdprecon.batch(config, out=folder)
    assert [row["warnings"] for row in summary(folder).values()] == ["", "one | and two", "", ""]


def test_each_job_is_the_run_that_reconstruct_gives(finished, tmp_path):
    config, folder = finished
    rows = summary(folder)
    assert list(rows) == NAMES
    for job in json.loads((folder / "batch.json").read_text())["jobs"]:
        name = job["folder"]
        run = sdprecon.reconstruct(config, settings=job["settings"], out=tmp_path / name)
        assert_same_run(folder / name, run.folder)
        assert rows[name]["status"] == "done"
        assert float(rows[name]["objective"]) == run.record["final"]["objective"]
    groups = sdprecon.evaluate(folder)["groups"]
    assert [(group["beta"], group["realisations"]) for group in groups] == [(0.5, 2), (2, 2)]


@pytest.mark.slow
def test_shards_divide_the_jobs_and_give_the_same_results(finished, tmp_path):
    config, whole = finished
    sdprecon.batch(config, out=tmp_path, shard="2/2", workers=1)
    assert [row["status"] for row in summary(tmp_path).values()] == ["unfinished", "done"] * 2
    sdprecon.batch(config, out=tmp_path, shard="9/9")
    sdprecon.batch(config, out=tmp_path, shard="1/2", workers=1)
    for name in NAMES:
        assert_same_run(tmp_path / name, whole / name)
        untimed = [summary(folder)[name] | {"seconds": 0} for folder in (tmp_path, whole)]
        assert untimed[0] == untimed[1]


@pytest.mark.slow
def test_a_second_batch_does_only_what_is_missing(finished, tmp_path, launches):
    config, out = finished[0], shutil.copytree(finished[1], tmp_path / "batch")
    before = contents(out)
    sdprecon.batch(config, out=out)
    with pytest.raises(InputError, match=r"prior\.gamma was the default and is now 3"):
        sdprecon.batch(config, out=out, settings={"prior.gamma": 3}, sweep={"prior.beta": [2, 7]})
    with pytest.raises(InputError, match="holds a batch"):
        sdprecon.reconstruct(config, out=out, force=True)
    assert (contents(out), launches) == (before, [])

    sdprecon.batch(config, out=out, sweep={"input.simulation.seed": range(3)}, workers=1)
    assert [row["status"] for row in summary(out).values()] == ["done"] * 6
    assert contents(out / NAMES[0]).items() <= before.items()
    assert len(launches) == 1

    sdprecon.batch(config, out=out, settings={"prior.gamma": 3}, force=True, workers=1)
    assert {sdprecon.open_run(out / name).record["prior"]["gamma"] for name in NAMES} == {3}


@pytest.mark.slow
def test_a_failed_job_stops_no_other_and_is_tried_again(tmp_path):
    config = write_config(tmp_path, SMALL_2D)
    for name in ("=1+1", "good"):
        sdprecon.simulate(config=config, out=tmp_path / name)
    (counts,) = (tmp_path / "=1+1").glob("counts.*")
    intact = counts.read_bytes()
    counts.write_bytes(intact[:200])
    arguments = ("batch", config, "--sweep", "input.data=['=1+1', good]", "--workers", 1, "--json")
    result = cli(*arguments, cwd=tmp_path)
    assert result.returncode == 1
    assert "Error: 1 of 2 jobs failed" in result.stderr
    assert [job["status"] for job in json.loads(result.stdout)["jobs"]] == ["failed", "done"]
    out = tmp_path / "batches" / "small"
    bad = next(iter(summary(out).values()))
    assert bad["input.data"] == "'=1+1"
    assert counts.name in bad["error"]
    assert counts.name in (out / bad["folder"] / "error.txt").read_text()

    counts.write_bytes(intact)
    result = cli(*arguments, cwd=tmp_path)
    assert (result.returncode, json.loads(result.stdout)["skipped"]) == (0, 1)
    assert not list(out.glob("*/error.txt"))


@pytest.mark.slow
def test_bed_positions_on_one_cpu_take_one_worker(tmp_path, monkeypatch, launches):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    config = write_config(tmp_path, SMALL_3D)
    settings = {"input.simulation.beds": 2, "prior.epsilon": 1e-3, "algorithm.iterations": 1}
    out = sdprecon.batch(
        config, settings=settings, sweep={"input.bed": "1..2"}, workers=8, out=tmp_path / "batch"
    )
    assert len(launches) == 1
    whole = sdprecon.reconstruct(config, settings=settings, out=tmp_path / "whole")
    for bed in ("bed1", "bed2"):
        assert_same_run(out / bed, whole.folder / bed)


@two_cpus
@pytest.mark.slow
def test_jobs_that_do_not_fit_side_by_side_run_one_at_a_time(
    finished, tmp_path, monkeypatch, caplog
):
    config, whole = finished
    with memory_limit(None) as needs:
        sdprecon.reconstruct(config, out=tmp_path / "alone", threads=1)
    monkeypatch.setattr(local_pool, "usable_memory_bytes", lambda: 1.5 * max(needs))
    with caplog.at_level(logging.INFO, "sdprecon"):
        sdprecon.batch(config, out=tmp_path, shard="1/2")
    assert [text[-11:] for text in caplog.messages if "Running" in text] == [
        "2 at a time",
        "1 at a time",
    ]
    assert_same_run(tmp_path / NAMES[0], whole / NAMES[0])


@pytest.mark.slow
def test_a_batch_survives_a_dead_worker_a_signal_and_its_own_death(tmp_path):
    config = write_config(tmp_path, SMALL_2D | {"sweep": {"input.simulation.seed": "0..1"}})
    out = tmp_path / "batch"
    first, second = out / "seed0", out / "seed1"
    arguments = ("batch", config, "--workers", 1, "--out", out)
    rarely = flags(ENDLESS | {"output.checkpoint_seconds": 1e6})
    with started(*arguments, *rarely) as process:
        wait_for((first / ".lock").exists, process)
        psutil.Process(process.pid).children()[0].kill()
        wait_for((second / ".lock").exists, process)
        process.send_signal(signal.SIGUSR1)
        wait_for((second / "checkpoint.npz").exists, process)
        process.terminate()
        errors = process.communicate()[1]
    assert process.returncode == 1
    assert "Stopped by SIGTERM: 1 of 2 jobs failed and 1 of 2 jobs did not finish" in errors
    assert "Traceback" not in errors
    assert "worker process died" in summary(out)["seed0"]["error"]

    with started(*arguments, *flags(ENDLESS)) as process:
        wait_for(lambda: saved_iteration(first) > 0, process)
        process.kill()
        process.communicate(timeout=600)  # the worker shares these pipes, so it has ended too

    settings = {"algorithm.iterations": max(map(saved_iteration, (first, second))) + 2}
    sdprecon.batch(config, settings=settings, out=out, workers=1)
    whole = sdprecon.reconstruct(config, settings=settings, out=tmp_path / "whole")
    assert_same_run(first, whole.folder)


def test_a_worker_says_when_it_cannot_do_the_batch(finished, tmp_path):
    request = load_request(finished[0])
    assert "must be shared" in run_task(Task(request, tmp_path / "job", 1)).error
    assert "not 0.0.1" in run_task(Task(request, finished[1] / "job", 1, "0.0.1")).error
    assert not list(tmp_path.iterdir())
