"""Comparing runs bit for bit, and watching processes without relying on their speed."""

import csv
import os
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest
from support import COMMAND

from sdprecon import open_run
from sdprecon.runs.checkpoint import read_checkpoint
from sdprecon.system.resources import allotted_cpus

# A run that only a signal ends, so a test cannot come too late to send one.
ENDLESS = {"algorithm.iterations": 10**8, "output.checkpoint_seconds": 0}
two_cpus = pytest.mark.skipif(allotted_cpus() < 2, reason="needs two CPUs")


def flags(settings):
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def assert_same_run(folder, expected):
    runs = open_run(folder), open_run(expected)
    assert runs[0].image().data.any()
    assert runs[0].image().data.tobytes() == runs[1].image().data.tobytes()
    np.testing.assert_equal(*({**run.log(), "seconds": None} for run in runs))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary(folder):
    with (folder / "summary.csv").open(newline="") as stream:
        return {row["folder"]: row for row in csv.DictReader(stream)}


def saved_iteration(folder):
    path = folder / "checkpoint.npz"
    return read_checkpoint(path).state["iteration"] if path.exists() else -1


def wait_for(condition, *processes):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 600
    while not (found := condition()):
        for process in processes:
            assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextmanager
def started(*arguments, command=COMMAND, env=None, **options):
    """A process that does not outlive the block, and nor do its children."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    words = [*command, *map(str, arguments)]
    with subprocess.Popen(words, env=os.environ | (env or {}), **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                process.kill()
                for child in children:
                    if child.is_running():
                        child.kill()


def holds(process, lock):
    """Whether a psutil process has this lock file open."""
    return any(file.path == str(lock) for file in process.open_files())
