"""A real Dask scheduler and worker processes, all on loopback."""

import json
import os
import re
import socket
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from cluster_support import assert_same_run, holds, started, summary, wait_for
from support import SMALL_2D, write_config

import sdprecon
from sdprecon.system.locks import locked

dask = pytest.importorskip("dask")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
WORKER = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads", "1"]


@pytest.mark.slow
def test_every_job_is_done_once_although_a_worker_is_killed(tmp_path):
    config = write_config(tmp_path, SMALL_2D | {"sweep": {"input.simulation.seed": "0..5"}})
    out, file, names = tmp_path / "batch", tmp_path / "dask.json", [f"seed{n}" for n in range(6)]
    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "dask.log").open("w"))
        options = {"stdout": log, "stderr": log, "env": {"TMPDIR": str(tmp_path)}}
        command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", "0"]
        scheduler = stack.enter_context(
            started(*LOOPBACK, "--scheduler-file", file, command=command, **options)
        )
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"), scheduler)
        address = json.loads(file.read_text())["address"]
        workers = [
            stack.enter_context(started(address, *LOOPBACK, command=WORKER, **options))
            for _ in range(2)
        ]
        # Whoever takes this job waits for its folder, and so is killed in the middle of the batch.
        with locked(lock := out / "seed3" / ".lock"):
            arguments = ("batch", config, "--scheduler", address, "--out", "batch", "--json")
            batch = stack.enter_context(started(*arguments, cwd=tmp_path))
            busy = wait_for(
                lambda: [w for w in workers if holds(psutil.Process(w.pid), lock)], batch, *workers
            )
            wait_for(lambda: list(out.glob("*/run.json")), batch)
            records = {path: path.read_bytes() for path in out.glob("*/run.json")}
            busy[0].kill()
            busy[0].wait()
        output, errors = batch.communicate(timeout=600)

    assert (batch.returncode, json.loads(output)["done"]) == (0, 6), errors
    assert sorted(re.findall(r"(seed\d) is done", errors)) == names == list(summary(out))
    assert all(path.read_bytes() == record for path, record in records.items())
    local = sdprecon.batch(config, out=tmp_path / "local", workers=1)
    for name in names:
        assert_same_run(out / name, local / name)


@pytest.mark.slow
def test_the_manuals_slurm_cluster_runs_a_batch(tmp_path):
    """In place of SLURM, `sbatch` runs the job's script here and `scancel` ends its worker."""
    scripts = {
        "sbatch": 'tail -n 1 "$1" > job.$$\nsh -c "exec $(cat job.$$)" >>jobs.log 2>&1 &\necho $!',
        "scancel": 'kill "$1"',
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    write_config(tmp_path, SMALL_2D | {"sweep": {"prior.beta": [1, 2]}}, "study.yaml")
    listening = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    slurm = {"scheduler-options": listening, "worker-extra-args": list(LOOPBACK)}
    write_config(tmp_path, {"jobqueue": {"slurm": slurm}}, "jobqueue.yaml")
    manual = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    (program,) = re.findall(r"```python\n([^`]*SLURMCluster[^`]*)```", manual)
    env = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "TMPDIR": str(tmp_path),
        "DASK_CONFIG": str(tmp_path / "jobqueue.yaml"),
    }
    program = re.sub(r"jobs=\d+", "jobs=1", program)
    with started("-c", program, command=[sys.executable], env=env, cwd=tmp_path) as process:
        errors = process.communicate(timeout=600)[1]
    assert process.returncode == 0, errors
    assert [row["status"] for row in summary(tmp_path / "study").values()] == ["done"] * 2


def test_a_scheduler_that_does_not_answer_is_bad_input(tmp_path):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(sdprecon.InputError, match=f"no Dask scheduler answers at {address}"):
            sdprecon.batch(config="noise_study", scheduler=address, out=tmp_path / "batch")
    assert not (tmp_path / "batch").exists()
