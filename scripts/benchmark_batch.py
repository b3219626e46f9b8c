"""Time a batch of noise realisations of brain_high on two workers, against the same on one.

    python scripts/benchmark_batch.py [--realisations 100] [--workers 2] [--reference none]

Both are whole commands, start-up included, with one thread a job and compiled kernels. The target
for the ratio is 0.6 or less. `--reference paper` adds 1000 iterations to every realisation; each
side then has its own empty reference cache.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sdprecon
from sdprecon.system.resources import allotted_cpus

TARGET = 0.6


def timed_batch(out: Path, realisations: int, workers: int, reference: str) -> float:
    cache = out.parent / "cache"
    shutil.rmtree(cache / "references", ignore_errors=True)
    command = [
        sys.executable, "-m", "sdprecon", "batch", "--config", "brain_high.yaml",
        "--sweep", f"input.simulation.seed=0..{realisations - 1}",
        "--set", f"output.reference={reference}", "--workers", str(workers), "--out", str(out),
    ]  # fmt: skip
    env, began = os.environ | {"SDPRECON_CACHE": str(cache)}, time.perf_counter()
    result = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--realisations", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--reference", choices=("none", "paper"), default="none")
    arguments = parser.parse_args()
    count, workers = arguments.realisations, arguments.workers
    if not 2 <= workers <= allotted_cpus():
        parser.error(f"--workers must lie between 2 and the {allotted_cpus()} CPUs")
    with tempfile.TemporaryDirectory() as name:
        serial, parallel = Path(name, "serial"), Path(name, "parallel")
        timed_batch(Path(name, "warm"), 1, 1, "none")
        one = timed_batch(serial, count, 1, arguments.reference)
        many = timed_batch(parallel, count, workers, arguments.reference)
        for seed in range(count):
            runs = [sdprecon.open_run(batch / f"seed{seed}") for batch in (serial, parallel)]
            if len({run.image().data.tobytes() for run in runs}) > 1:
                sys.exit(f"seed {seed}: the two batches gave different images")
    print(f"{count} realisations: {one:.1f} s on one worker, {many:.1f} s on {workers}")
    print(f"ratio {many / one:.3f} (target on two cores: at most {TARGET}); the same image bits")


if __name__ == "__main__":
    main()
