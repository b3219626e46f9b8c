"""The verdict on a run: its test of fit, as it is recorded, told and enforced."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from sdprecon.errors import RunError
from sdprecon.evaluation.fit import Fit, judge_fit, verdict_text
from sdprecon.runs.folder import FIT_PICTURE, Run, fit_picture
from sdprecon.runs.problem.problem import Problem


def judge(problem: Problem, image: np.ndarray) -> Fit:
    """Test whether an (x, y, z) image on the problem's grid explains its counts."""
    dataset = problem.dataset
    return judge_fit(problem.likelihood.binned, dataset.measurement, image, dataset.in_air)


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
    """Warn of a failed fit, with its likely causes."""
    fit = run.record.get("fit")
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
