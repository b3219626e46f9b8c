"""Runs whole commands, and measures what they cost from start-up to the last file."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import sdprecon
from benchmarks.bench import THREADS, Bench, Settings

Words = Sequence[str | Path]

CHECKOUT = {"PYTHONPATH": str(Path(sdprecon.__file__).parents[1]), "PYTHONDONTWRITEBYTECODE": ""}
"""A child process imports the same sdprecon as this one, and keeps its bytecode as installs do."""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    """The peak of resident memory."""


def run(command: Words, folder: Path, env: dict[str, str]) -> Cost:
    """Run any program in `folder`, with additions to the environment."""
    meter = [sys.executable, "-I", "-S", Path(__file__).with_name("meter.py")]
    done = subprocess.run(
        [*meter, *command], cwd=folder, env=os.environ | env, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-3000:]}")
    return Cost(*map(float, done.stdout.split()))


def ours(bench: Bench, *words: str | Path, cache: Path | None = None) -> Cost:
    """Run a command of this checkout in the case's folder."""
    env = CHECKOUT | ({"SDPRECON_CACHE": str(cache)} if cache else {})
    return run([sys.executable, "-m", "sdprecon", *words], bench.folder, env)


def earlier(bench: Bench, *words: str | Path, cache: Path | None = None) -> Cost:
    """Run a command of the earlier release. At the quick size, this checkout may stand in."""
    if not bench.earlier:
        return ours(bench, *words, cache=cache)
    # With -I, neither PYTHONPATH nor the working directory can bring in this checkout.
    env = {"SDPRECON_CACHE": str(cache or bench.kept / "earlier-cache")}
    return run([bench.earlier, "-I", "-m", "sdprecon", *words], bench.folder, env)


def sets(settings: Settings) -> list[str]:
    """The flags that give these settings."""
    return [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]


def into(out: str) -> list[str]:
    """The flags that write to `out`, over any earlier run, on the benchmarks' threads."""
    return ["--out", out, "--force", "--threads", str(THREADS)]


def describe(path: Path, **sections: Settings) -> Path:
    """Write a scan's YAML file."""
    path.write_text(json.dumps(sections, default=str))
    return path
