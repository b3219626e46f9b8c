"""Kills runs at random moments, resumes them, and compares them with runs left alone."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sdprecon
from benchmarks.bench import Bench, Rows, Settings
from benchmarks.commands import CHECKOUT, describe

RING = {"detectors": 128, "radius_mm": 250, "bins": 57}
CYLINDER = RING | {"rings": 8, "ring_pitch_mm": 12, "span": 2}
TOF = CYLINDER | {"tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}}
OSEM, NON_TOF = {"name": "osem", "iterations": 4}, {"iterations": 8, "tof": False}
SIGNALS = (*[signal.SIGKILL] * 4, signal.SIGTERM, signal.SIGINT)


def config(scanner: Settings, name: str, iterations: int, beds: int = 1, **more: Any) -> Settings:
    flat = "rings" not in scanner
    return {
        "scanner": scanner,
        "image": {"shape": 128 if flat else 48, "fov_mm": 320},
        "input": {
            "phantom": "brain" if flat else "nema",
            "simulation": {"counts": 3e5, "beds": beds},
        },
        "algorithm": {"name": name, "subsets": 8, "iterations": iterations, **more},
        "output": {"checkpoint_seconds": 0},  # so that many kills come in the middle of a write
    }


CONFIGS = {
    **{f"2D {name}": config(RING, name, 100) for name in ("osem", "bsrem", "sdp-p1", "sdp-m2")},
    **{f"2D {name}": config(RING, name, 100) for name in ("sdp-p2", "svrg", "auto")},
    **{f"3D {name}": config(CYLINDER, name, 40) for name in ("osem", "svrg", "auto")},
    "3D sdp-p2, 3 beds": config(CYLINDER, "sdp-p2", 12, beds=3, before=[OSEM]),
    "TOF sdp-p2, 3 stages": config(TOF, "sdp-p2", 12, before=[OSEM, NON_TOF]),
    **{f"TOF {name}": config(TOF, name, 20) for name in ("svrg", "auto")},
}


def checkpoints(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.glob("**/checkpoint.npz")}


def attempt(
    command: list[str], folder: Path, kill: tuple[int, float] | None = None
) -> float | None:
    """Seconds from the first checkpoint to the end, or None if the signal ended the run."""
    before = checkpoints(folder)
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [*command, "--out", folder], stdout=log, stderr=log, env=os.environ | CHECKOUT
        )
        while process.poll() is None and checkpoints(folder) == before:
            time.sleep(0.002)
        began = time.monotonic()
        if kill:
            time.sleep(kill[1])
            process.send_signal(kill[0])
        status = process.wait()
        log.seek(0)
        said = log.read()
    if kill and (status == -kill[0] or (status == 1 and "Stopped by" in said)):
        return None
    if status:
        raise RuntimeError(f"{folder}: exit status {status}\n{said}")
    return time.monotonic() - began


def same(first: Path, second: Path) -> bool:
    one, other = sdprecon.open_run(first), sdprecon.open_run(second)
    logs = one.log(), other.log()
    columns = (logs[0].keys() | logs[1].keys()) - {"seconds"}
    return one.image().data.tobytes() == other.image().data.tobytes() and all(
        np.array_equal(logs[0][name], logs[1][name], equal_nan=True) for name in columns
    )


def survives(parent: Path, kills: int, name: str) -> bool:
    """A run that finishes before its signal is compared too, and another takes its place."""
    folder, draws = Path(tempfile.mkdtemp(dir=parent)), random.Random(name)
    path = describe(folder / "config.yaml", **CONFIGS[name])
    command = [sys.executable, "-m", "sdprecon", "reconstruct", str(path), "--resume"]
    command += ["--threads", "1"]
    longest = (attempt(command, folder / "whole") or 0) / (kills + 1)
    verdicts, made = [], 0
    while made < kills:
        cut = folder / f"cut{len(verdicts)}"
        while made < kills:
            attempt(command, cut, (draws.choice(SIGNALS), draws.uniform(0, longest)))
            if (cut / "run.json").exists():
                longest /= 2
                break
            made += 1
        attempt(command, cut)
        verdicts.append(same(cut, folder / "whole"))
    return all(verdicts)


def kills(bench: Bench) -> Rows:
    names, each = bench.size((list(CONFIGS), 3), (["3D osem"], 1))
    verdicts = bench.map(partial(survives, bench.folder, each), names)
    for name, agrees in zip(names, verdicts, strict=True):
        bench.check(agrees, f"{name} resumes to the same bits and log")
    yield {
        "Runs": len(names),
        "Kills": each * len(names),
        "Runs that end with the same image bits and log": sum(verdicts),
    }
