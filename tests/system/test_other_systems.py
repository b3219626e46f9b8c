"""The main job in processes that lack what Windows lacks, which includes all that macOS lacks."""

import errno
import itertools
import json
import math
import os
import pickle
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
from cluster_support import ENDLESS, assert_same_run, flags, saved_iteration, started, wait_for
from support import SMALL_2D, cli, write_config

import sdprecon
from sdprecon.batches.jobs import Task
from sdprecon.config.request import as_changes
from sdprecon.datasets.description import load_request
from sdprecon.system.atomic import replacing
from sdprecon.system.locks import claimed

LIKE_WINDOWS = {
    "PYTHONPATH": os.pathsep.join([str(Path(__file__).with_name("like_windows")), *sys.path]),
    "PYTHONIOENCODING": "ascii",  # a pipe on Windows cannot spell most names either
    "PYTHONWARNDEFAULTENCODING": "1",
    "MPLBACKEND": "agg",
}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the imitation needs Linux")


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path, SMALL_2D)


@pytest.fixture
def run(tmp_path):
    def run(*arguments):
        result = cli(*arguments, cwd=tmp_path, env=LIKE_WINDOWS)
        assert result.returncode == 0, result.stderr
        assert "Traceback" not in result.stderr and "no locks" not in result.stderr
        return result

    return run


@on_linux
@pytest.mark.slow
def test_a_batch_gives_the_usual_images(run, config, tmp_path):
    run("batch", config, "--sweep", "prior.beta=[0.5, 1]", "--workers", 1, "--out", "batch")
    sdprecon.reconstruct(config, out=tmp_path / "usual", threads=1)
    assert_same_run(tmp_path / "batch" / "beta0.5", tmp_path / "usual")


@on_linux
@pytest.mark.slow
def test_the_main_job_runs_and_resumes(run, config, tmp_path):
    data, out = tmp_path / "größe 扫描", tmp_path / "run"
    run("simulate", "--config", config, "--out", data)
    same = ("reconstruct", data, "--config", config, "--out", out)
    with started(*same, *flags(ENDLESS), env=LIKE_WINDOWS) as process:
        wait_for(lambda: saved_iteration(out) > 0, process)
        process.send_signal(signal.SIGINT)
        assert "Stopped by SIGINT after iteration" in process.communicate()[1]
    iterations = saved_iteration(out) + 2
    assert "Resuming" in run(*same, "--resume", "--iterations", iterations).stderr
    settings = {"algorithm.iterations": iterations}
    usual = sdprecon.reconstruct(data, config=config, settings=settings, out=tmp_path / "usual")
    assert_same_run(out, usual.folder)
    found = run("evaluate", out, "--reference", usual.folder, "--report", "page.html", "--json")
    assert json.loads(found.stdout)["runs"][0]["nrmsd"] == 0
    assert "</html>" in (tmp_path / "page.html").read_text("utf-8")


@on_linux
@pytest.mark.slow
def test_a_worker_whose_batch_has_gone_stops_in_good_order(config, tmp_path):
    (tmp_path / "batch.json").touch()
    task = Task(load_request(config, None, as_changes(ENDLESS)), tmp_path / "job", 1)
    worker = [sys.executable, "-m", "sdprecon.batches.worker"]
    with started(command=worker, env=LIKE_WINDOWS, stdin=subprocess.PIPE, text=False) as process:
        process.stdin.write(pickle.dumps((task, math.inf)))
        process.stdin.flush()
        wait_for(lambda: saved_iteration(task.folder) > 0, process)
        errors = process.communicate()[1]  # which ends its input
    assert process.returncode == 0, errors


CLAIMS = """
import sys
from contextlib import suppress
from pathlib import Path
from sdprecon.system.locks import Busy, claimed
from sdprecon.system.resources import allotted_cpus, usable_memory_bytes

with suppress(Busy), claimed(Path("run")), claimed(Path("run")):
    sys.exit("two claims on one folder")
print(allotted_cpus(), usable_memory_bytes())
"""


@on_linux
def test_folders_are_locked_and_a_refusal_leaves_nothing(tmp_path):
    with started(command=[sys.executable, "-c", CLAIMS], env=LIKE_WINDOWS, cwd=tmp_path) as process:
        assert process.communicate() == (f"{os.cpu_count()} inf\n", "")
    assert not list(tmp_path.iterdir())


def test_without_any_locks_a_folder_is_claimed_with_a_warning(tmp_path, monkeypatch, caplog):
    for name in ("fcntl", "msvcrt"):
        monkeypatch.setitem(sys.modules, name, None)
    with claimed(tmp_path / "run"):
        assert "has no locks" in caplog.text


@pytest.mark.parametrize("refusals", [3, math.inf])
def test_a_file_that_another_program_has_open_is_waited_for(tmp_path, monkeypatch, refusals):
    path, rename, tries = tmp_path / "checkpoint", Path.replace, itertools.count()
    path.write_bytes(b"old")

    def as_on_windows(source, target):
        if next(tries) < refusals:
            error = PermissionError(errno.EACCES, "Access is denied")
            error.winerror = 5
            raise error
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    ending = nullcontext() if refusals == 3 else pytest.raises(sdprecon.RunError, match="denied")
    with ending, replacing(path, unguarded=True) as stream:
        stream.write(b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [
        b"new" if refusals == 3 else b"old"
    ]
