"""Counts the false alarms, the misses and the wrong causes of the test of fit.

The scans are those of tests/fit_scans.py, and the Monte Carlo and GATE scans. Others of both served
to set the limits; these are held out.
"""

import itertools
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import yaml
from scipy import ndimage

import sdprecon
from benchmarks import commands
from benchmarks.bench import THREADS, Bench, Row, Rows, Settings
from benchmarks.cases import real_crystals
from benchmarks.internals import (
    fit_png,
    from_tests,
    judge,
    load_problem,
    read_image,
    solve_problem,
    write_image,
)
from benchmarks.monte_carlo import MonteCarlo
from benchmarks.scans import clinical_scan
from benchmarks.timing import timed

_SCANS, _QUICK_SEED = 130, 36
_STRENGTHS = 0.1, 0.3, 1, 3  # of the derived beta
_MISTAKES_IN_SCAN, _MOVED, _MANY = 4, 0.1, 1e6


class Outcome(NamedTuple):
    scan: str
    counts: float
    mistake: str | None
    moved: float
    """The largest change that the mistake makes in a region."""
    ok: bool
    named: bool
    few_counts: bool


def _run(scan: Path, settings: Settings) -> tuple[sdprecon.Image, dict[str, Any]]:
    settings = {"algorithm.iterations": 3} | settings
    out = scan.parent / "run"
    run = sdprecon.reconstruct(scan, settings=settings, out=out, force=True, threads=1)
    return run.image(), run.record


def _moved(right: sdprecon.Image, wrong: sdprecon.Image) -> float:
    """The regions are the octants of what is active, about its centre, once noise is smoothed."""
    other = wrong.resampled(right.data.shape, right.affine)
    values, others = (ndimage.gaussian_filter(each.data, 2) for each in (right, other))
    places = np.argwhere(values > 0.3 * np.average(values, weights=values))
    octant = (places > np.average(places, 0, values[tuple(places.T)])) @ [1, 2, 4]
    sums = [np.bincount(octant, each[tuple(places.T)], 8) for each in (values, others)]
    large = sums[0] > 0.03 * sums[0].sum()
    return float(np.abs(sums[1][large] / sums[0][large] - 1).max())


def _outcomes(
    about: tuple[str, float], strength: float, scans: Iterator[tuple[str | None, Path]]
) -> list[Outcome]:
    """The first scan is the right one. It is judged with the derived beta and with another."""
    causes, (_, scan) = from_tests("fit_scans.py").MISTAKES, next(scans)
    right, record = _run(scan, {})
    fits, beta = [record["fit"]], {"prior.beta": strength * record["prior"]["beta"]}
    if strength != 1:
        right, record = _run(scan, beta)
        fits.append(record["fit"])
    found = [Outcome(*about, None, 0, fit["ok"], True, fit["few_counts"]) for fit in fits]
    for mistake, scan in scans:
        wrong, record = _run(scan, beta)
        fit, moved = record["fit"], _moved(right, wrong)
        named = [cause["cause"] for cause in fit["causes"][:1]] == [causes[mistake].cause]
        found.append(Outcome(*about, mistake, moved, fit["ok"], named, fit["few_counts"]))
    return found


def chosen(seed: int) -> tuple[Any, float, list[str]]:
    """A case, the strength of its prior, and its mistakes."""
    scans, random = from_tests("fit_scans.py"), np.random.default_rng([seed, 1])
    case = scans.random_case(seed)
    suited = [name for name, mistake in scans.MISTAKES.items() if mistake.suits(case)]
    count = _MISTAKES_IN_SCAN if case.counts >= _MANY else 1
    return case, random.choice(_STRENGTHS), random.permutation(suited)[:count].tolist()


def _simulated(folder: Path, seeds: list[int]) -> list[Outcome]:
    write_scan, found = from_tests("fit_scans.py").write_scan, []
    for seed in seeds:
        case, strength, mistakes = chosen(seed)
        scans = ((m, write_scan(folder / str(seed), case, m)) for m in (None, *mistakes))
        found += _outcomes((case.scanner, case.counts), strength, scans)
        shutil.rmtree(folder / str(seed))
    return found


_OF_MAPS = (
    "a map that is 10 mm aside",
    "a map that lies feet first",
    "a map that lies prone",
    "a map that is cut at the sides",
    "a map that is too short",
)
_PHYSICAL = [("GATE", True), ("torso", False), ("cylinder", True)]


def physical_scans(bench: Bench, name: str, tof: bool) -> Iterator[tuple[str | None, Path]]:
    """A Monte Carlo or GATE scan with estimated scatter, and then the same with mistakes."""
    bench = replace(bench, folder=bench.folder / f"{name}{tof}")
    bench.folder.mkdir(exist_ok=True)
    if name == "GATE":
        scan = real_crystals.described(bench, "phantom", {"tof": tof and {"fwhm_ps": 300}})
        values = yaml.safe_load(scan.read_text())
        mu = read_image(Path(values["input"]["attenuation_map"]["file"]))
    else:
        data = MonteCarlo(bench, name)
        rows = data.events if tof else data.events[:, :4]
        terms = data.terms(bench.folder / "events.npy", rows) | {"scatter": "estimate"}
        values = {"scanner": data.scanner(tof), "image": data.image, "input": terms}
        mu = read_image(data.map)

    def written(number: int, changes: Settings) -> Path:
        given = {key: v for key, v in (values["input"] | changes).items() if v is not None}
        return commands.describe(bench.folder / f"{number}.yaml", **values | {"input": given})

    yield None, written(0, {})
    yield "no scatter", written(1, {"scatter": None})
    for number, mistake in enumerate(bench.size(_OF_MAPS, ()), 2):
        random = np.random.default_rng([number, tof])
        moved = SimpleNamespace(mu=mu.data.copy(), affine=mu.affine.copy(), random=random)
        from_tests("fit_scans.py").MISTAKES[mistake].change(moved)
        write_image(file := bench.folder / f"{number}.nii", sdprecon.Image(moved.mu, moved.affine))
        source = {"file": str(file), "unit": "1/cm"}
        yield mistake, written(number, {"attenuation_map": source, "origin_ras_mm": [0, 0, 0]})


def _part(bench: Bench, job: list[int] | tuple[str, bool]) -> list[Outcome]:
    if isinstance(job, list):
        return _simulated(bench.folder, job)
    name, tof = job
    return _outcomes((name, _MANY), 0.3, physical_scans(bench, name, tof))


def _of(found: list[bool]) -> str:
    return f"{sum(found)} of {len(found)}"


def _shares(outcomes: list[Outcome]) -> dict[str, list[bool]]:
    right = [each for each in outcomes if not each.mistake]
    large = [each for each in outcomes if each.moved >= _MOVED]
    many = [each for each in outcomes if each.mistake and each.counts >= _MANY]
    return {
        "False alarms": [not each.ok for each in right],
        "Missed, from 1e6 counts": [each.ok for each in large if each.counts >= _MANY],
        "First cause right": [each.named for each in many if not each.ok],
        "Missed with fewer counts": [each.ok for each in large if each.counts < _MANY],
        "Of those, said to be few": [e.few_counts for e in large if e.ok and e.counts < _MANY],
    }


def verdicts(bench: Bench) -> Rows:
    scans = from_tests("fit_scans.py")
    seeds = bench.size(range(scans.HELD_OUT, scans.HELD_OUT + _SCANS), (_QUICK_SEED,))

    def kind(seed: int) -> tuple[str, str]:
        """Scans of one kind share the costly part of their simulation."""
        case = scans.random_case(seed)
        return case.scanner.split(",")[
            0
        ] if case.scanner in scans.TABLES else case.scanner, case.object

    groups = [list(group) for _, group in itertools.groupby(sorted(seeds, key=kind), kind)]
    jobs = [*bench.size(_PHYSICAL, _PHYSICAL[2:]), *reversed(groups)]
    outcomes = list(itertools.chain(*bench.map(partial(_part, bench), jobs)))
    kinds = {
        "Sinograms": list(scans.SINOGRAMS),
        "A table": ["table", "table, TOF"],
        "Two panels, TOF": ["panels, TOF"],
        "Two panels, no TOF": ["panels"],
        "Monte Carlo and GATE": [name for name, _ in _PHYSICAL],
    }
    rows = {name: [e for e in outcomes if e.scan in some] for name, some in kinds.items()}
    rows["**All**"] = outcomes
    for name, some in rows.items():
        yield {"Scans": name} | {heading: _of(found) for heading, found in _shares(some).items()}
    alarms, missed, named = (
        np.mean(found or [0]) for found in list(_shares(outcomes).values())[:3]
    )
    bench.goal(alarms <= 0.01, "at most 1 % of the right scans fail")
    bench.goal(missed <= 0.05, "at most 5 % of the large mistakes pass")
    bench.goal(named >= 0.9, "the first cause is right in 90 %")


def cost(bench: Bench) -> Rows:
    """The test is timed with its picture, on the image of a run like the command's."""
    scans: dict[str, Path | str] = {"A brain in 2D": "brain_low.yaml"}
    if not bench.quick:
        scans["The D710"] = clinical_scan(bench, "acr")
        scans["The D710, TOF"] = clinical_scan(bench, "acr", True)
        scans["Monte Carlo, with map and scatter"] = next(physical_scans(bench, "torso", False))[1]
        scans["GATE's table, TOF"] = next(physical_scans(bench, "GATE", True))[1]
        scans["The mMR list"] = bench.data / "mmr-drawn-map" / "scan.yaml"
    settings = {"algorithm.name": "auto", "output.reference": None}
    for name, scan in scans.items():
        config, data = (scan, None) if isinstance(scan, str) else (None, scan)
        problem = load_problem(config, settings, THREADS, data)
        judged = partial(_judged, problem, solve_problem(problem))
        judged()  # it loads the libraries of pictures, which the preview needs too
        fit, seconds = timed(judged)
        words = *(("--config", config) if config else (scan,)), *commands.sets(settings)
        whole = commands.ours(bench, "reconstruct", *words, *commands.into("run")).seconds
        bench.goal(seconds <= 0.05 * whole, f"{name}: the test takes at most 5 %")
        row: Row = {"Scan": name, "The command, s": whole, "The test, s": seconds}
        yield row | {"Share, %": 100 * seconds / whole, "Fit ok": fit}


def _judged(problem: Any, image: np.ndarray) -> bool:
    vars(problem.likelihood).pop("binned", None)  # a table makes this for the test
    fit_png(fit := judge(problem, image))
    return fit.record["ok"]
