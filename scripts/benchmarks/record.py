"""The record of results: for each case, its figures and where they were measured."""

import json
import math
import platform
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

import sdprecon
from benchmarks.bench import Bench, Case, Row

FORMAT_VERSION = 1
PATH = Path(__file__).parents[2] / "docs" / "validation" / "results.json"

Result = dict[str, Any]


def measure(case: Case, bench: Bench) -> Result:
    """Run a case. One that gives no figures, or a figure that is not finite, is an error."""
    origin = {"commit": _commit(), "cpu": _cpu(), "date": datetime.now(UTC).date().isoformat()}
    rows = [_plain(row) for row in case.rows(bench)]
    if not rows:
        raise ValueError(f"{case.name} gave no figures")
    return origin | {"figures": rows, "missed": bench.missed}


def read() -> dict[str, Result]:
    """The results, by their cases' names."""
    if not PATH.exists():
        return {}
    stored = json.loads(PATH.read_text(encoding="utf-8"))
    if stored["format_version"] != FORMAT_VERSION:
        raise ValueError(f"{PATH} has format {stored['format_version']}, not {FORMAT_VERSION}")
    return stored["cases"]


def update(name: str, result: Result) -> None:
    """Replace one case's result, in one step, and keep the others."""
    cases = dict(sorted((read() | {name: result}).items()))
    stored = {"format_version": FORMAT_VERSION, "cases": cases}
    partial = PATH.with_suffix(".partial")
    partial.write_text(json.dumps(stored, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    partial.replace(PATH)


def _plain(row: Row) -> Row:
    """The row in JSON's types, to five digits."""
    plain = {}
    for heading, value in row.items():
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            if not math.isfinite(value):
                raise ValueError(f"{heading!r} is not finite in {row}")
            value = float(f"{value:.5g}")
        plain[heading] = value
    return plain


def _commit() -> str:
    """The commit of the package that is measured, marked if its code or the scripts differ."""

    def git(*words: str) -> str:
        root = Path(sdprecon.__file__).parents[1]
        done = subprocess.run(["git", *words], cwd=root, capture_output=True, text=True)
        return done.stdout.strip()

    commit = git("rev-parse", "--short", "HEAD") or "unknown"
    changed = git("status", "--porcelain", "sdprecon", "configs", "scripts")
    return f"{commit} with changes" if changed else commit


def _cpu() -> str:
    """A virtual machine may hide the model's name, so the family and the vectors are added."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    fields = dict(re.findall(r"^(model name|cpu family|flags)\s*: (.*)", text, re.M))
    if len(fields) < 3:
        return platform.processor() or platform.machine()
    flags = fields["flags"].split()
    vectors = "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else "no AVX2"
    return f"{fields['model name']} (family {fields['cpu family']}, {vectors})"
