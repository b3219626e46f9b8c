"""The data passes that tuned BSREM and SDP-P2, svrg and auto need to come near the minimiser."""

from functools import partial
from statistics import median

import numpy as np

from benchmarks.bench import Bench, Row, Rows
from benchmarks.solver_grid import Scan, held_out, scans_2d, scans_3d
from benchmarks.tuned_rivals import CAP, TARGETS, Rival, Track

Ends = dict[str, list[tuple[float, bool]]]
"""For each solver and target, the data passes, and whether they reached it."""

_PLANAR = 0, 4, 5, 6, 11  # these cover each phantom, level of counts and beta


def _race(quick: bool, scan: Scan) -> tuple[Ends, list[int]]:
    """Also gives the numbers of the two rivals' trials."""
    track = Track(scan, 3 if quick else CAP)
    budget = 5 if quick else 400 if track.system.layout.tof else 600
    bsrem = Rival(track, "bsrem")
    sdp = Rival(track, "sdp-p2", bsrem)
    with np.errstate(all="ignore"):  # trials may diverge
        bsrem.tune(2 * budget)
        sdp.tune(budget)
        trials = [len(bsrem.trials), len(sdp.trials)]
        bsrem.share(sdp)
        ends = {
            name: [track.passes(name, rival.best(target).values, target) for target in TARGETS]
            for name, rival in (("bsrem", bsrem), ("sdp-p2", sdp))
        }
    for name in ("svrg", "auto"):
        ends[name] = [track.passes(name, {}, target) for target in TARGETS]
    return ends, trials


def _row(name: str, ends: Ends) -> Row:
    def cell(passes: float, reached: bool) -> str:
        return f"{passes:.1f}" if reached else f"≥ {passes:.1f}"

    cells = {f"`{solver}`": ", ".join(cell(*end) for end in ends[solver]) for solver in ends}
    return {"Passes to 1 % and to 0.3 %": name} | cells


def _medians(all_ends: list[Ends]) -> Ends:
    medians: Ends = {solver: [] for solver in all_ends[0]}
    for solver, found in medians.items():
        for column in zip(*(ends[solver] for ends in all_ends), strict=True):
            passes, reached = zip(*column, strict=True)
            found.append((median(passes), all(reached)))
    return medians


def race(bench: Bench) -> Rows:
    """Five held-out 2D scans, both held-out FDG scans in 3D, and the paper's own scan."""
    volumes = [scan for scan in held_out(scans_3d(bench)) if "FDG" in scan.name]
    grid = volumes[::-1] + [held_out(scans_2d(bench))[n] for n in _PLANAR]
    scans = [*grid, Scan("`brain_high`", "brain_high.yaml", {"algorithm": {}})]
    if bench.quick:
        scans = [scan.tiny() for scan in (volumes[0], scans[-1])]
    results = bench.map(partial(_race, bench.quick), scans)
    rows = [
        _row(scan.name, ends) | {"Trials of the first two": "{}, {}".format(*trials)}
        for scan, (ends, trials) in zip(scans, results, strict=True)
    ]
    yield from rows[:-1]
    yield _row("**Median of those**", _medians([ends for ends, _ in results[:-1]]))
    yield rows[-1]
