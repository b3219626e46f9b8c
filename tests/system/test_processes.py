"""Real processes: signals, two runs on one folder, one CPU, and pipes."""

import json
import os
import shutil
import signal
import subprocess

import psutil
import pytest
from cluster_support import ENDLESS, assert_same_run, flags, saved_iteration, started, wait_for
from support import COMMAND, SMALL_2D, write_config

import sdprecon
from sdprecon.runs.checkpoint import read_checkpoint
from sdprecon.system import resources as machine


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path, SMALL_2D)


@pytest.mark.slow
def test_a_run_killed_in_every_way_ends_as_if_left_alone(config, tmp_path):
    out, reached = tmp_path / "run", 0
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        with started("reconstruct", config, "--resume", "--out", out, *flags(ENDLESS)) as process:
            wait_for(lambda reached=reached: saved_iteration(out) > reached, process)
            process.send_signal(number)
            errors = process.communicate()[1]
        assert (f"after iteration {reached}\n" in errors) == (reached > 0)
        reached = saved_iteration(out)
        assert process.returncode == (1 if number == signal.SIGINT else -number)
        assert "Traceback" not in errors
    (out / ".checkpoint.npz.0a1b2c3d.partial").write_bytes(b"half")
    settings = {"algorithm.iterations": reached + 3}
    sdprecon.reconstruct(config, settings=settings, out=out, resume=True)
    sdprecon.reconstruct(config, settings=settings, out=tmp_path / "whole")
    assert_same_run(out, tmp_path / "whole")
    assert not list(out.glob("*.partial"))


def test_signals_save_and_a_busy_folder_is_refused(config, tmp_path):
    out, rarely = tmp_path / "run", flags(ENDLESS | {"output.checkpoint_seconds": 1e6})
    with started("reconstruct", config, "--out", out, *rarely) as process:
        wait_for((out / ".lock").exists, process)
        process.send_signal(signal.SIGUSR1)
        wait_for(lambda: saved_iteration(out) >= 0, process)
        first = saved_iteration(out)
        wait_for(lambda: process.send_signal(signal.SIGUSR1) or saved_iteration(out) > first)
        for options in ({}, {"resume": True}, {"force": True}):
            with pytest.raises(sdprecon.InputError, match="another run is writing"):
                sdprecon.reconstruct(config, settings={"prior.beta": 3}, out=out, **options)
        with pytest.raises(sdprecon.InputError, match="another run is writing"):
            sdprecon.simulate(config=config, out=out, force=True)
        process.terminate()
        errors = process.communicate()[1]
    assert process.returncode == 1
    assert f"Stopped by SIGTERM after iteration {saved_iteration(out)}; --resume" in errors
    assert {path.name for path in out.glob("[!.]*")} == {"checkpoint.npz"}
    assert not list(out.glob("*.partial"))


@pytest.mark.skipif(not shutil.which("taskset"), reason="needs taskset")
def test_a_process_limited_to_one_cpu_has_one_thread(config, tmp_path):
    # Large enough to be shared among threads, if there were any.
    out, settings = tmp_path / "run", ENDLESS | {"image.shape": 500}
    command = ["taskset", "-c", str(min(os.sched_getaffinity(0))), *COMMAND]
    with started("reconstruct", config, "--out", out, *flags(settings), command=command) as process:
        wait_for(lambda: saved_iteration(out) > 0, process)
        assert psutil.Process(process.pid).num_threads() == 1
    assert read_checkpoint(out / "checkpoint.npz").threads == 1


@pytest.mark.parametrize(
    ("group", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/memory.max": "1000000"}),
        (
            "3:cpu,cpuacct:/job 2:memory:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "1000000",
            },
        ),
    ],
)
def test_control_groups_limit_cpus_and_memory(tmp_path, monkeypatch, group, files):
    for name, text in (files | {"own": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert (machine.allotted_cpus(), machine.choose_threads(None)) == (3, 2)
    assert machine.usable_memory_bytes() == 1e6


@pytest.mark.skipif(not shutil.which("jq"), reason="needs jq")
def test_json_pipes_into_jq(config, tmp_path):
    with started("reconstruct", config, "--json", cwd=tmp_path) as process:
        query = ["jq", "-c", "[.folder, .final.iteration, .final.nrmsd]"]
        found = subprocess.check_output(query, stdin=process.stdout)
        assert process.wait() == 0
    assert json.loads(found) == ["runs/small", 5, None]


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
@pytest.mark.slow
def test_a_closed_pipe_gives_no_traceback_and_costs_no_result(config, tmp_path, stream):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ("reconstruct", config, "--json", "--set", "prior.beta=null")  # prints a notice
    with started(*arguments, cwd=tmp_path, **{stream: writer}) as process:
        os.close(writer)
        output, errors = process.communicate()
    if stream == "stdout":
        assert [line[:4] for line in errors.splitlines() if "kernels" not in line] == ["beta"]
    else:
        assert (process.returncode, json.loads(output)["final"]["iteration"]) == (0, 5)
    assert len(list(tmp_path.glob("runs/*/run.json"))) == 1
