"""This module sets the figures of runs and images out in tables for people."""

from collections.abc import Sequence
from typing import Any

from sdprecon.comparison.findings import table_of
from sdprecon.evaluation import metrics
from sdprecon.evaluation.table import Table

WORK = {"data_passes": "data passes", "seconds": "seconds"}
RUNS = {
    **{key: key for key in ("name", "algorithm", "beta", "iterations")},
    **WORK,
    **{key: key for key in ("model", "objective")},
    "fit_ok": "fit ok",
}
_IMAGES = {
    **{key: key for key in ("name", "max", "unit")},
    "noise": "background noise %",
    "nrmsd": "NRMSD %",
    "truth_nrmsd": "error to truth %",
}
_ROIS = {
    "name": "ROI",
    **{key: key for key in ("voxels", "mean", "std")},
    "true_mean": "true mean",
    "bias": "bias %",
    "contrast": "contrast",
    "contrast_recovery": "recovery %",
    "nrmsd": "NRMSD %",
}
_MODELS = "Objectives can be compared only between runs that have the same model number."
_DASHES = (
    "Contrast is the mean over the background's mean, minus 1, and recovery is that over the true "
    "contrast. A dash stands for a figure that would mean nothing, such as a percentage of a cold "
    "region."
)


def run_tables(results: Sequence[dict[str, Any]], first: str | None) -> list[Table]:
    """Return the tables of results that hold only the figures which are to be shown.

    `first` names the run that sets the target, where there is another to compare with it.
    """
    runs = [result for result in results if result["algorithm"]]
    tables = table_of("Runs", RUNS, runs, _MODELS * any(run["model"] for run in runs))
    tables += table_of("Whole images", _IMAGES, results)
    if first:
        headings = {"name": "name", "iteration": "iterations", **WORK, "note": "note"}
        title = f"Work to reach the final objective of {first}"
        tables += table_of(title, headings, map(_target_row, runs))
    note = _DASHES
    for result in results:
        rows = [{"name": name, **roi} for name, roi in result["rois"].items()]
        tables += table_of(f"ROIs of {result['name']}", _ROIS, rows, note)
        note = "" if rows else note
    return tables + _petric_tables([result for result in results if result["petric"]])


def _target_row(result: dict[str, Any]) -> dict[str, Any]:
    if differs := result["objective_differs_in"]:
        return {"name": result["name"], "note": f"not comparable: other {', '.join(differs)}"}
    missed = {"note": f"not reached in {result['iterations']} iterations"}
    return {"name": result["name"], **(result["to_target"] or missed)}


def _petric_tables(results: Sequence[dict[str, Any]]) -> list[Table]:
    if not results:
        return []
    found = [result["petric"] for result in results]
    rows: list[list[Any]] = [
        [name, metrics.petric_limit(name), *(petric["metrics"].get(name) for petric in found)]
        for name in dict.fromkeys(name for petric in found for name in petric["metrics"])
    ]
    rows.append(["all within limits", None, *(petric["within_limits"] for petric in found)])
    passes = [petric["first_pass"] and petric["first_pass"]["iteration"] for petric in found]
    rows.append(["10 iterations running, from", None, *passes])
    return [Table("PETRIC's criterion", ["metric", "limit", *(r["name"] for r in results)], rows)]
