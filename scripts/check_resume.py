"""Kill runs at random moments, resume them, and compare them with runs that were left alone.

    python scripts/check_resume.py [--kills 3] [--seed 0]

Each case is killed that many times, twice in three by SIGKILL, and must end with the same image
bits and the same log, times aside. Exits with 1 if one does not.
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import sdprecon

RING = {"detectors": 128, "radius_mm": 250, "bins": 57}
CYLINDER = RING | {"rings": 8, "ring_pitch_mm": 12, "span": 2}
TOF = CYLINDER | {"tof": {"bins": 13, "bin_ps": 280, "fwhm_ps": 500}}
OSEM, NON_TOF = {"name": "osem", "iterations": 4}, {"iterations": 8, "tof": False}
SIGNALS = (*[signal.SIGKILL] * 4, signal.SIGTERM, signal.SIGINT)


def case(scanner: dict, name: str, iterations: int, beds: int = 1, **more: Any) -> dict[str, Any]:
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


CASES = {
    **{f"2D {name}": case(RING, name, 100) for name in ("osem", "bsrem", "sdp-p1", "sdp-m2")},
    **{f"2D {name}": case(RING, name, 100) for name in ("sdp-p2", "svrg", "auto")},
    **{f"3D {name}": case(CYLINDER, name, 40) for name in ("osem", "svrg", "auto")},
    "3D sdp-p2, 3 beds": case(CYLINDER, "sdp-p2", 12, beds=3, before=[OSEM]),
    "TOF sdp-p2, 3 stages": case(TOF, "sdp-p2", 12, before=[OSEM, NON_TOF]),
    **{f"TOF {name}": case(TOF, name, 20) for name in ("svrg", "auto")},
}


def checkpoints(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.glob("**/checkpoint.npz")}


def attempt(
    command: list[str], folder: Path, kill: tuple[int, float] | None = None
) -> float | None:
    """Seconds from the first checkpoint to the end, or None if the signal ended the run."""
    before = checkpoints(folder)
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([*command, "--out", folder], stdout=log, stderr=log)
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
        sys.exit(f"{folder}: exit status {status}\n{said}")
    return time.monotonic() - began


def same(first: Path, second: Path) -> bool:
    one, other = sdprecon.open_run(first), sdprecon.open_run(second)
    logs = one.log(), other.log()
    columns = (logs[0].keys() | logs[1].keys()) - {"seconds"}
    return one.image().data.tobytes() == other.image().data.tobytes() and all(
        np.array_equal(logs[0][name], logs[1][name], equal_nan=True) for name in columns
    )


def check(config: dict, folder: Path, kills: int, threads: int, rng: random.Random) -> list[bool]:
    """A run that finishes before its signal is compared too, and another takes its place."""
    (path := folder / "config.yaml").write_text(yaml.safe_dump(config))
    command = [sys.executable, "-m", "sdprecon", "reconstruct", str(path), "--resume"]
    command += ["--threads", str(threads)]
    longest = (attempt(command, folder / "whole") or 0) / (kills + 1)
    verdicts, made = [], 0
    while made < kills:
        cut = folder / f"cut{len(verdicts)}"
        while made < kills:
            attempt(command, cut, (rng.choice(SIGNALS), rng.uniform(0, longest)))
            if (cut / "run.json").exists():
                longest /= 2
                break
            made += 1
        attempt(command, cut)
        verdicts.append(same(cut, folder / "whole"))
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=3, help="for each case")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.kills < 1:
        parser.error("--kills must be at least 1")
    rng, different = random.Random(arguments.seed), 0
    for name, config in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            agree = all(check(config, Path(folder), arguments.kills, arguments.threads, rng))
        different += not agree
        print(f"{name:22} {'same' if agree else 'DIFFERENT'}", flush=True)
    print(f"{arguments.kills * len(CASES)} kills in {len(CASES)} cases; {different} differ")
    sys.exit(1 if different else 0)


if __name__ == "__main__":
    main()
