"""This module computes figures of merit for runs and images, and sets them side by side."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.comparison import subjects
from sdprecon.comparison.comparability import model_numbers, objective_differences
from sdprecon.comparison.findings import Findings
from sdprecon.comparison.meaning import meanings
from sdprecon.comparison.run_tables import WORK, run_tables
from sdprecon.comparison.subjects import Subject
from sdprecon.evaluation import metrics
from sdprecon.evaluation.convergence import Milestone, first_reaching, petric_pass
from sdprecon.evaluation.report import ReportEntry
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Run, fit_picture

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
    models = _models(runs)

    results, readable, entries, references = [], [], [], []
    for subject in opened:
        home = subject.run or frame
        differs = objective_differences(lead, subject.run) if lead and subject.run else None
        standard = given if reference else _default_reference(home, None if differs else lead)
        figures, telling = _measure(subject, standard, home, given_rois)
        result = work_of(subject) | figures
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
        number, model = models.get(subject, (None, ""))
        readable.append(result | telling | {"model": number})
        references.append(standard)
        run = subject.run
        record, picture = (run.record, fit_picture(run)) if run else (None, None)
        entries.append(
            (ReportEntry(subject.name, subject.image, log, record, picture, model), home)
        )

    if not any(references) and all(result["truth_nrmsd"] is None for result in results):
        _log.info("There is no reference to measure NRMSD against; --reference names one")
    document = {"target_objective": lead and lead.record["final"]["objective"], "runs": results}
    tables = run_tables(readable, runs[0].name if len(runs) > 1 else None)
    if frame and (truth := frame.truth()):
        entries.append((ReportEntry("truth", truth, measured=False), frame))
    return Findings(document, tables, entries, _common(references))


def _models(runs: Sequence[Subject]) -> dict[Subject, tuple[int, str]]:
    """The number and the title of each run's model, unless all have the same."""
    records = [subject.run for subject in runs if subject.run]
    numbers = model_numbers(records)
    titles = {1: "Model 1"}
    for run, number in zip(records, numbers, strict=True):
        if number not in titles:
            other = ", ".join(objective_differences(records[0], run))
            titles[number] = f"Model {number}" + f": differs from model 1 in {other}" * bool(other)
    pairs = zip(runs, numbers, strict=True)
    return {subject: (n, titles[n]) for subject, n in pairs} if len(titles) > 1 else {}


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


def work_of(subject: Subject) -> dict[str, Any]:
    """Return the name and the unit, with the algorithm, the work and the verdict of any run."""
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
        **{key: final.get(key) for key in (*WORK, "objective")},
    }


def _measure(
    subject: Subject, standard: Subject | None, home: Run | None, given_rois: dict[str, Image]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The figures of the JSON, and what the tables show in their place or beside them."""
    image, known = subject.image.data, home.truth() if home else None
    reference = (
        subject.aligned(standard.image, f"the reference {standard.name}") if standard else None
    )
    truth = subject.aligned(known, "the truth") if known else None
    masks = subject.masks((home.rois() if home else {}) | given_rois)

    def distance(other: np.ndarray | None, mask: np.ndarray | None = None) -> float | None:
        return None if other is None else metrics.defined(metrics.nrmsd(image, other, mask))

    figures: dict[str, Any] = {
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
    # Values in different units cannot be subtracted, though their contrasts can be compared.
    to_truth = known is not None and _one_unit(subject.image, known)
    to_reference = standard is not None and _one_unit(subject.image, standard.image)
    best = next(values for values in (truth, reference, image) if values is not None)
    rois = {}
    for name, meaning in meanings(Image(best, subject.image.affine), masks).items():
        roi = figures["rois"][name]
        true = metrics.mean(truth[masks[name]]) if to_truth and truth is not None else None
        known_error = meaning.relative_error and true and roi["mean"] is not None
        rois[name] = roi | {
            "true_mean": true,
            "bias": roi["mean"] / true - 1 if known_error else None,
            "contrast": roi["contrast"] if meaning.contrast else None,
            "contrast_recovery": roi["contrast_recovery"] if meaning.recovery else None,
            "nrmsd": roi["nrmsd"] if meaning.relative_error and to_reference else None,
        }
    flat = image[masks[metrics.BACKGROUND]] if metrics.BACKGROUND in masks else np.empty(0)
    return figures, {
        "rois": rois,
        "noise": metrics.defined(metrics.ratio(metrics.std(flat), metrics.mean(flat))),
        "nrmsd": figures["nrmsd"] if to_reference else None,
        "truth_nrmsd": figures["truth_nrmsd"] if to_truth else None,
    }


def _one_unit(first: Image, second: Image) -> bool:
    return len({first.unit, second.unit} - {""}) < 2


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
