"""How good `auto`'s estimate of its remaining distance is, where its tolerance stops it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks import internals
from benchmarks.bench import Bench, Rows
from benchmarks.figures import span
from benchmarks.stopping_grid import Scan, scans

_TOLERANCES = 0.01, 0.003, 0.001


class _Stop(NamedTuple):
    estimate_over_truth: float
    body_distance: float
    doubted: bool


def _stops(scan: Scan) -> list[_Stop]:
    problem = scan.problem()
    objective, stage, start = problem.objective, problem.stages[-1], problem.pilot.image
    minimiser, solver = internals.converge(objective, start).image, internals.Auto(objective)
    state, stops = solver.start(start), []
    for tolerance in _TOLERANCES:
        left = solver.remaining(state)
        while max(left.whole, left.body) > tolerance and state.iteration < stage.iterations:
            state = solver.iterate(state)
            left = solver.remaining(state)
        whole, body = np.maximum(internals.relative_changes(minimiser, state.image)[:, 0], 1e-12)
        stops.append(_Stop(left.whole / whole, body, bool(left.doubt)))
    return stops


def estimates(bench: Bench) -> Rows:
    chosen = [scan for scan in scans() if not scan.training]
    if bench.quick:
        tiny = {"image.shape": 16}
        chosen = [replace(scan, settings=scan.settings | tiny) for scan in chosen[2::26]]
    usual = [scan.strength >= 1 and "ordinary" in scan.name for scan in chosen]
    for tolerance, *stops in zip(_TOLERANCES, *bench.map(_stops, chosen), strict=True):
        sure = [stop.estimate_over_truth for stop in stops if not stop.doubted]
        doubted = [stop.doubted for stop, ordinary in zip(stops, usual, strict=True) if ordinary]
        farthest = max(stop.body_distance for stop in stops)
        yield {
            "Tolerance": f"{tolerance:g}",
            "Cannot tell": f"{len(stops) - len(sure)} of {len(stops)}",
            "Among ordinary scans": f"{sum(doubted)} of {len(doubted)}",
            "Estimate over truth, where it can tell": span(sure),
            "The body's largest true distance, over the tolerance": farthest / tolerance,
        }
