"""Raw data, from its files to the image, beside an earlier release: a short list and a TOF bed."""

import shutil
from pathlib import Path

import numpy as np

import sdprecon
from benchmarks import commands
from benchmarks.bench import Bench, Row, Rows
from benchmarks.figures import difference
from benchmarks.scans import TINY

_TWO_TOLERANCES = 0.006  # each run stops within 0.3 % of the one minimiser
_CLINICAL = {"model.psf_fwhm_mm": 4.5, "prior.kappa": "computed"}


def _turn(bench: Bench, words: commands.Words, cold: bool = False) -> list[commands.Cost]:
    """Run both programs. At the quick size, without an earlier release, one run stands for both."""
    cache = bench.folder / "empty" if cold and not bench.quick else None
    programs = {"now": commands.ours} | ({"before": commands.earlier} if bench.earlier else {})
    costs = []
    for out, program in programs.items():
        costs.append(program(bench, "reconstruct", *words, *commands.into(out), cache=cache))
        if cache:
            shutil.rmtree(cache)
    return [costs[0], costs[-1]]


def _warm(bench: Bench, words: commands.Words, turns: int) -> list[commands.Cost]:
    """The medians of some turns, after one that compiles the kernels and hashes the data."""
    costs = [_turn(bench, words) for _ in range(bench.size(turns + 1, 1))]
    return [commands.Cost(*cost) for cost in np.median(costs[-turns:], axis=0)]


def _row(bench: Bench, name: str, costs: list[commands.Cost], speed: float, memory: float) -> Row:
    """The figures of the last turn's images and of these costs, against goals for the ratios."""
    (now, before), folders = costs, ("now", "before" if bench.earlier else "now")
    ours, theirs = (sdprecon.open_run(bench.folder / out).image() for out in folders)
    distance = difference(ours.data, theirs.data)
    alike = np.allclose(ours.affine, theirs.affine) and ours.unit == theirs.unit
    bench.check(alike and distance <= _TWO_TOLERANCES, f"{name}: the same image within 0.6 %")
    bench.goal(before.seconds >= speed * now.seconds, f"{name}: {speed:g} times as fast")
    bench.goal(now.gigabytes <= memory * before.gigabytes, f"{name}: {memory:g} of the memory")
    return {
        "Run": name,
        "Seconds": now.seconds,
        "Times as fast": before.seconds / now.seconds,
        "Peak GB": now.gigabytes,
        "Memory over the earlier": now.gigabytes / before.gigabytes,
        "From the earlier image, %": 100 * distance,
    }


def short_list(bench: Bench) -> Rows:
    """The measured mMR list, on the default grid and with the default settings."""
    assert bench.data is not None
    listed = {
        "events": bench.data / "mmr-listmode" / "PET_ACQ_small.l.hdr.STIR",
        "normalisation": bench.data / "mmr-norm" / "norm.n.hdr",
    }
    drawn = {"file": bench.data / "mmr-drawn-map" / "mu_cylinder_bed.nii.gz", "unit": "1/cm"}
    corrected = listed | {"attenuation_map": drawn, "scatter": "estimate"}
    scans = {"With its norm file": listed, "With attenuation and scatter too": corrected}
    scanner = bench.size({}, {"view_mashing": 21, "max_ring_difference": 5})
    image = bench.size({}, {"shape": 24, "fov_mm": 600})
    for name, terms in [*scans.items()][: bench.size(2, 1)]:
        path = commands.describe(
            bench.folder / "mmr.yaml", scanner=scanner, image=image, input=terms
        )
        yield _row(bench, name, _warm(bench, [path], turns=1), speed=4, memory=0.5)


def tof_bed(bench: Bench) -> Rows:
    """The events of clinical_tof.yaml, by `auto` with its PSF and kappa."""
    scan: Path = bench.folder / "bed"
    config = "--config", "clinical_tof.yaml", *commands.sets(bench.size({}, TINY))
    commands.earlier(bench, "simulate", *config, "--raw", *commands.into(scan.name))
    words = scan, *commands.sets(_CLINICAL)
    yield _row(bench, "With compiled kernels", _warm(bench, words, turns=3), speed=1.6, memory=1)
    if not bench.quick:
        yield _row(bench, "The first run", _turn(bench, words, cold=True), speed=1.5, memory=1)
