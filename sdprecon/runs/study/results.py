"""Joins the solved frames of a study into the results of one run, with one test of fit."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np

from sdprecon.config.request import Request
from sdprecon.errors import NoCounts
from sdprecon.evaluation.fit.picture import fit_png
from sdprecon.evaluation.fit.verdict import Fit
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Results, joint_log
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.record import of_problem
from sdprecon.runs.study.solving import Solved
from sdprecon.runs.verdict import judge
from sdprecon.solvers.auto import Auto

_MOST_LOST = 0.06  # of a frame's trues, to the prior
_ITERATIONS = 4
_LISTED = 8
_log = logging.getLogger(__name__)


def study_results(
    request: Request, whole: Problem, frames: Sequence[Solved]
) -> tuple[Results, list[Image]]:
    """Give the results, whose image is the frames' mean over time, and the image of each frame.

    The fit is tested once, on the sum of the frames' counts and the image that all of them give.
    """
    space, unit = whole.space, whole.dataset.unit
    if not (solved := [frame for frame in frames if frame.solution]):
        raise NoCounts("no frame holds counts that the image could explain")
    _warn(frames)
    fit = _judged(whole, _summed(frames, [frame.record["share"] for frame in frames]))
    lengths_s = np.array([np.ptp(frame.record["times_s"]) for frame in frames])
    rows = joint_log([frame.rows for frame in solved])
    fullest, objective = max(solved, key=lambda frame: frame.record["counts"]), whole.objective
    reasons = {frame.record["stopped"] for frame in solved}
    record = {
        "stopped": "iterations" if "iterations" in reasons else "tolerance",
        "final": rows[-1],
        "reference": {"kind": "none"},
        **(fullest.solution or {}),
        **of_problem(whole, whole.derived),
        "ignored_counts": sum((frame.solution or {})["ignored_counts"] for frame in solved),
        "frames": [frame.record for frame in frames],
        "fit": fit.record,
    }
    results = Results(
        space.image(_summed(frames, (lengths_s / lengths_s.sum()).tolist()), unit),
        rows,
        record,
        f"{request.name}: {len(frames)} frames, {whole.stages[-1].name}, beta {objective.beta:g}",
        rois={name: space.image(mask) for name, mask in whole.images.rois.items()},
        fit_picture=partial(fit_png, fit),
    )
    return results, [space.image(frame.image, unit) for frame in frames]


def _judged(whole: Problem, summed: np.ndarray) -> Fit:
    """Positivity raises each short frame, and more than the test expects of their sum.

    So a failure counts only if it remains once the image has been fitted to the summed counts.
    """
    if (fit := judge(whole, summed)).record["ok"]:
        return fit
    solver = Auto(whole.objective)
    state = solver.start(whole.standard_pilot.image)
    for _ in range(_ITERATIONS):
        state = solver.iterate(state)
    return judge(whole, state.image)


def _summed(frames: Sequence[Solved], weights: Sequence[float]) -> np.ndarray:
    total = np.zeros_like(frames[0].image)
    for frame, weight in zip(frames, weights, strict=True):
        total += np.float32(weight) * frame.image
    return total


def _warn(frames: Sequence[Solved]) -> None:
    records = {frame.number + 1: frame.record for frame in frames}
    if empty := [n for n, record in records.items() if record["stopped"] == "empty"]:
        _log.warning(f"{_named(empty)}: no counts, so the image is zero")
    late = [n for n, r in records.items() if r["stopped"] == "iterations" and r["tolerance"]]
    if late:
        _log.warning(f"{_named(late)}: the tolerance was not reached; give more --iterations")
    lost = {n: record.get("lost_to_prior", 0) for n, record in records.items()}
    if low := [n for n in lost if lost[n] > _MOST_LOST]:
        _log.warning(
            f"{_named(low)}: the prior lowers the total by up to {max(lost.values()):.0%}, which "
            "bends the curves; lower --beta"
        )


def _named(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_LISTED]))}{more}"
