"""Counts the false alarms and the misses of the test of fit, on the scans of tests/fit_cases.py."""

from functools import partial
from typing import Any

from benchmarks.bench import Bench, Rows
from benchmarks.internals import from_tests

Verdict = dict[str, Any]

_ITERATIONS = 1, 3, 10
_STRENGTHS = 0, 1, 10, 100


def _verdicts(scan: Any, strengths: tuple[int, ...]) -> list[Verdict]:
    """After each number of iterations, at each of these multiples of the derived beta."""
    derived = scan.problem().objective.beta
    return [fit for strength in strengths for fit in scan.fits(_ITERATIONS, strength * derived)]


def _column(quick: bool, counts: float) -> dict[str, str]:
    cases, column = from_tests("fit_cases.py"), {}
    kinds = ["2d"] if quick else list(cases.SCANNERS)
    for strength in _STRENGTHS:
        scans = [cases.scan(kind, counts, strength) for kind in kinds]
        fits = [fit for scan in scans for fit in _verdicts(scan, (strength,))]
        failed = sum(not fit["ok"] for fit in fits)
        column[f"Right scans that fail, at {strength} x beta"] = f"{failed} of {len(fits)}"
    for mistake in cases.MISTAKES[:3] if quick else cases.MISTAKES:
        scans = filter(None, (cases.with_mistake(mistake, kind, counts) for kind in kinds))
        fits = [fit for scan in scans for fit in _verdicts(scan, (1, 10))]
        named = [[cause["cause"] for cause in fit["causes"]] for fit in fits if not fit["ok"]]
        cell = f"{len(fits) - len(named)} of {len(fits)}"
        if unnamed := sum(mistake not in causes for causes in named):
            cell += f" ({unnamed})"
        column[f"Scans that pass with {mistake}"] = cell
    return column


def verdicts(bench: Bench) -> Rows:
    exponents = bench.size((7, 6, 5, 4), (5,))
    columns = bench.map(partial(_column, bench.quick), [10.0**n for n in exponents])
    by_heading = {f"1e{n}": column for n, column in zip(exponents, columns, strict=True)}
    for name in columns[0]:
        cells = {heading: by_heading[heading][name] for heading in sorted(by_heading)}
        yield {"Counts in the scan": name} | cells
