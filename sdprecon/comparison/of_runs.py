"""This module computes figures of merit for runs and images, and sets them side by side."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.comparison import subjects
from sdprecon.comparison.comparability import objective_differences
from sdprecon.comparison.findings import Findings, table_of
from sdprecon.comparison.subjects import Subject
from sdprecon.evaluation import metrics
from sdprecon.evaluation.convergence import Milestone, first_reaching, petric_pass
from sdprecon.evaluation.report import ReportEntry, Table
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Run, fit_picture

_WORK = {"data_passes": "data passes", "seconds": "seconds"}
_ERRORS = {"nrmsd": "NRMSD %", "truth_nrmsd": "error to truth %"}
_RUNS = {
    **{key: key for key in ("name", "algorithm", "beta", "iterations")},
    **_WORK,
    "objective": "objective",
    "fit_ok": "fit ok",
}
_IMAGES = {**{key: key for key in ("name", "mean", "max", "unit")}, **_ERRORS}
_ROIS = {
    "name": "ROI",
    **{key: key for key in ("voxels", "mean", "std", "contrast")},
    "contrast_recovery": "recovery %",
    **_ERRORS,
}
_log = logging.getLogger(__name__)


def evaluate_runs(
    names: Sequence[Path | str], reference: Path | str | None, rois: Sequence[Path | str]
) -> Findings:
    """Return the figures of each run or image, and the work that each run needed to reach a target.

    The target is the first run's final objective, and counts only for runs with the same objective
    function. Without `reference`, a run is measured against its own reference, or else the first
    run's if their objective functions agree; "none" means no reference at all. An image that is not
    in a run is measured by the first run's reference, truth and ROIs.
    """
    lead = next(filter(None, map(subjects.find_run, names)), None)
    frame = lead or (subjects.find_run(reference) if reference and reference != "none" else None)
    placement = subjects.placement_of(frame) if frame else None
    given = None
    if reference is not None and reference != "none":
        given = subjects.open_reference(reference, placement)
    given_rois = subjects.open_rois(rois, placement)
    opened = [subjects.open_subject(name, placement) for name in names]
    runs = [subject for subject in opened if subject.run]

    results, entries, references = [], [], []
    for subject in opened:
        home = subject.run or frame
        differs = objective_differences(lead, subject.run) if lead and subject.run else None
        standard = given if reference else _default_reference(home, None if differs else lead)
        result = _work(subject) | _measure(subject, standard, home, given_rois)
        log = subject.run.log() if subject.run else None
        if log and not _logged_against(subject, standard):
            log = {key: log[key] for key in (*Milestone._fields, "objective")}
        if log and result["petric"] and not given_rois:
            result["petric"]["first_pass"] = _plain(petric_pass(log))
        result |= {"objective_differs_in": differs, "to_target": None}
        if log and lead and not differs:
            target = lead.record["final"]["objective"]
            result["to_target"] = _plain(first_reaching(log, "objective", target))
        results.append(result)
        references.append(standard)
        made = (subject.run.record, fit_picture(subject.run)) if subject.run else (None, None)
        entries.append(ReportEntry(subject.name, subject.image, log, *made))

    if not any(references) and all(result["truth_nrmsd"] is None for result in results):
        _log.info("There is no reference to measure NRMSD against; --reference names one")
    document = {"target_objective": lead and lead.record["final"]["objective"], "runs": results}
    tables = _tables(results, runs[0].name if len(runs) > 1 else None)
    shown = _common(references)
    if shown is None and frame and (truth := frame.truth()):
        entries.append(ReportEntry("truth", truth))
    return Findings(document, tables, entries, shown)


def _default_reference(*runs: Run | None) -> Subject | None:
    for run in runs:
        if run and (image := run.reference()):
            return Subject(str(run.folder / "reference.nii.gz"), image)
    return None


def _same(first: Image, second: Image) -> bool:
    return first.lies_on(second.data.shape, second.affine) and np.array_equal(
        first.turned_like(second.affine).data, second.data
    )


def _logged_against(subject: Subject, reference: Subject | None) -> bool:
    own = subject.run and subject.run.reference()
    return bool(own and reference and _same(own, reference.image))


def _common(references: Sequence[Subject | None]) -> Image | None:
    """The one image that all were measured against, if there is one."""
    first = references[0]
    shared = first and all(other and _same(first.image, other.image) for other in references)
    return first.image if first and shared else None


def _plain(milestone: Milestone | None) -> dict[str, float] | None:
    return milestone._asdict() if milestone else None


def _work(subject: Subject) -> dict[str, Any]:
    record = subject.run.record if subject.run else {}
    stage, final = record.get("stages", [{}])[-1], record.get("final", {})
    return {
        "name": subject.name,
        "unit": subject.image.unit or None,
        "algorithm": stage.get("name"),
        "subsets": stage.get("subsets"),
        "beta": record.get("prior", {}).get("beta"),
        "fit_ok": (record.get("fit") or {}).get("ok"),
        "iterations": final.get("iteration"),
        **{key: final.get(key) for key in (*_WORK, "objective")},
    }


def _measure(
    subject: Subject, standard: Subject | None, home: Run | None, given_rois: dict[str, Image]
) -> dict[str, Any]:
    image, known = subject.image.data, home.truth() if home else None
    reference = (
        subject.aligned(standard.image, f"the reference {standard.name}") if standard else None
    )
    truth = subject.aligned(known, "the truth") if known else None
    masks = subject.masks((home.rois() if home else {}) | given_rois)

    def distance(other: np.ndarray | None, mask: np.ndarray | None = None) -> float | None:
        return None if other is None else metrics.defined(metrics.nrmsd(image, other, mask))

    return {
        "mean": metrics.mean(image),
        "max": float(image.max()),
        "reference": standard and standard.name,
        "nrmsd": distance(reference),
        "truth_nrmsd": distance(truth),
        "rois": {
            row.name: {key: value for key, value in row._asdict().items() if key != "name"}
            | {"truth_nrmsd": distance(truth, masks[row.name])}
            for row in metrics.roi_table(image, masks, reference, truth)
        },
        "petric": _petric(image, reference, masks),
    }


def _petric(
    image: np.ndarray, reference: np.ndarray | None, masks: metrics.Rois
) -> dict[str, Any] | None:
    if reference is None or not masks.keys() >= {metrics.WHOLE_OBJECT, metrics.BACKGROUND}:
        return None
    if not metrics.mean(reference[masks[metrics.BACKGROUND]]) > 0:
        _log.warning("PETRIC's metrics are left out: the reference's background is not positive")
        return None
    errors = metrics.petric_metrics(image, reference, masks)
    return {"metrics": errors, "within_limits": metrics.petric_passed(errors), "first_pass": None}


def _tables(results: Sequence[dict[str, Any]], first: str | None) -> list[Table]:
    """`first` names the run that sets the target, where there is another to compare with it."""
    runs = [result for result in results if result["algorithm"]]
    tables = table_of("Runs", _RUNS, runs) + table_of("Images", _IMAGES, results)
    if first:
        headings = {"name": "name", "iteration": "iterations", **_WORK, "note": "note"}
        title = f"Work to reach the final objective of {first}"
        tables += table_of(title, headings, map(_target_row, runs))
    for result in results:
        rows = [{"name": name, **roi} for name, roi in result["rois"].items()]
        tables += table_of(f"ROIs of {result['name']}", _ROIS, rows)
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
