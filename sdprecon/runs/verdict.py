"""The verdict on a run: its test of fit, as it is recorded, told and enforced."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from sdprecon.errors import RunError
from sdprecon.evaluation.fit.diagnosis.advice import Advisor
from sdprecon.evaluation.fit.verdict import Fit, judge_fit, verdict_text
from sdprecon.runs.folder import FIT_PICTURE, Run, fit_picture
from sdprecon.runs.problem.problem import Problem

_LARGE_SHORTFALL = 0.15


def judge(problem: Problem, image: np.ndarray) -> Fit:
    """Test whether an (x, y, z) image on the problem's grid explains its counts."""
    dataset = problem.dataset
    likelihood, data = problem.likelihood.binned, dataset.measurement
    has_prior = problem.stages[-1].name != "osem" and problem.config.prior.beta != 0
    advisor = Advisor(data.layout, problem.grid, dataset.modelled, dataset.placement, has_prior)
    return judge_fit(likelihood, data, image, advisor)


def joint_fit(runs: Sequence[Run]) -> tuple[dict[str, Any] | None, bytes | None]:
    """Give the record and the picture for several bed positions, which pass only if all do.

    They are those of the first bed that fails, or else of the middle one. A bed that release 0.1.0
    finished has no test, and the whole then has none unless another bed fails.
    """
    failed = [run for run in runs if run.record.get("fit") and not run.record["fit"]["ok"]]
    if not failed and not all(run.record.get("fit") for run in runs):
        return None, None
    shown = failed[0] if failed else runs[len(runs) // 2]
    beds = {"bed": shown.folder.name, "failed_beds": [run.folder.name for run in failed]}
    return shown.record["fit"] | beds, fit_picture(shown)


def announce(run: Run) -> None:
    """Warn of a failed fit, with its likely causes, or else of an image that reads low."""
    fit = run.record.get("fit")
    if fit and fit["ok"] and fit.get("shortfall", 0) > _LARGE_SHORTFALL:
        advice = "raise algorithm.iterations"
        if run.record["prior"]["beta"]:
            advice = "the prior may be too strong for so few counts: lower prior.beta"
        logging.getLogger(__name__).warning(
            f"The image lacks {fit['shortfall']:.0%} of the object's trues, so it reads low; "
            f"{advice}"
        )
    if fit and not fit["ok"]:
        where = f" in {', '.join(fit['failed_beds'])}" if "failed_beds" in fit else ""
        logging.getLogger(__name__).warning(
            f"{verdict_text(fit, where)}\n  {run.folder / FIT_PICTURE} shows the residuals"
        )


def enforce(run: Run) -> None:
    """Raise `RunError` unless the run's fit is known to be good."""
    if run.record.get("stopped") == "empty":  # a time frame without counts
        return
    if not (fit := run.record.get("fit")):
        raise RunError(f"{run.folder}: was made without a test of fit; --force makes it again")
    if not fit["ok"]:
        raise RunError(f"{run.folder}: the test of fit failed; the image is written all the same")
