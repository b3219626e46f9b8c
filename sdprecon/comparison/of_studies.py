"""This module measures the time-activity curves of dynamic runs and images."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.comparison import subjects
from sdprecon.comparison.findings import Findings, table_of
from sdprecon.comparison.of_runs import work_of
from sdprecon.comparison.run_tables import RUNS
from sdprecon.comparison.subjects import Subject
from sdprecon.corrections.scale import Times
from sdprecon.errors import InputError
from sdprecon.evaluation import metrics
from sdprecon.evaluation.curves import (
    Curves,
    Regions,
    holds_labels,
    labelled_regions,
    labels_on,
    measure_curves,
)
from sdprecon.evaluation.report import ReportEntry, Table, TimeCourse
from sdprecon.exporting.sources import open_source
from sdprecon.formats.curves import read_curves
from sdprecon.formats.folders import TRUE_CURVES
from sdprecon.formats.images import is_dynamic, read_image
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image, mean_image
from sdprecon.runs.folder import Run, fit_picture
from sdprecon.system.paths import resolve_path

_MOST_COLUMNS = 12
_SUMMARY = {
    "name": "ROI",
    "voxels": "voxels",
    "peak": "peak",
    "true_peak": "true peak",
    "area": "area",
    "area_bias": "bias of area %",
}
_AREAS = "The area is the sum of each frame's mean times its duration in seconds."
_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Study:
    """`subject` has the mean image. Frames whose times are not `timed` count as 1 s each."""

    subject: Subject
    frames: Sequence[Image]
    frames_s: Sequence[Times]
    timed: bool


def is_study(name: Path | str) -> bool:
    """Tell whether a run folder or an image has several time frames."""
    run = subjects.find_run(name)
    return "frames" in run.record if run else is_dynamic(resolve_path(name))


def evaluate_studies(
    names: Sequence[Path | str], reference: Path | str | None, rois: Sequence[Path | str]
) -> Findings:
    """Return each study's curves, in its run's ROIs or else the first run's, and in those given.

    They are set against the curves of the study `reference`, or else against any true ones.
    """
    standard = None if reference in (None, "none") else _open(str(reference))
    studies = [_open(name) for name in names]
    lead = next(filter(None, (study.subject.run for study in studies)), None)
    placement = subjects.placement_of(lead) if lead else None
    given = _given_rois(rois, placement)
    results, tables, entries = [], [], []
    for study in studies:
        subject, home = study.subject, study.subject.run or lead
        own = _rois_of(home) if home else {}
        regions = _regions(subject, own | given) or {
            "whole image": np.arange(subject.image.data.size)
        }
        curves, errors = measure_curves(study.frames, study.frames_s, regions), None
        if standard:
            theirs = _frames_for(study, standard)
            truth: Curves | None = measure_curves(theirs, study.frames_s, regions)
            pairs = zip(study.frames, theirs, strict=True)
            errors = [metrics.defined(metrics.nrmsd(a.data, b.data, None)) for a, b in pairs]
        else:
            truth = _true_curves(subject.run, given)
        figures = {name: _figures(name, len(regions[name]), curves, truth) for name in regions}
        if not study.timed:
            figures = {
                name: each | {"area": None, "area_bias": None} for name, each in figures.items()
            }
        result = work_of(subject) | {"frames_s": study.frames_s if study.timed else None}
        results.append(
            result
            | {"reference": standard and standard.subject.name, "nrmsd": errors, "rois": figures}
        )
        tables += _tables(study, curves, figures, "reference" if standard else "true")
        run = subject.run
        course = TimeCourse(
            study.frames, curves, truth, study.timed, "reference" if standard else "truth"
        )
        entry = ReportEntry(subject.name, subject.image, course=course)
        if run:
            entry = replace(entry, provenance=run.record, fit_picture=fit_picture(run))
        entries.append((entry, home))
    runs = table_of("Runs", RUNS, [result for result in results if result["algorithm"]])
    return Findings({"runs": results}, runs + tables, entries, None)


def _open(name: Path | str) -> _Study:
    if not is_study(name):
        raise InputError(
            f"{name}: has one time frame, and is evaluated with a dynamic study; evaluate it alone"
        )
    source, run = open_source(name), subjects.find_run(name)
    for doubt in () if source.records else source.doubts:
        _log.warning(doubt)
    frames_s = source.frames_s or [(n, n + 1) for n in range(len(source.images))]
    mean = mean_image(source.images, [end - start for start, end in frames_s])
    return _Study(Subject(str(name), mean, run), source.images, frames_s, bool(source.frames_s))


def _given_rois(items: Sequence[Path | str], placement: Placement | None) -> dict[str, Image]:
    """Masks by name. An image of labels stays whole, and holds whole numbers and not booleans."""
    rois: dict[str, Image] = {}
    for name, path in map(subjects.named_roi, items):
        if name in rois:
            raise InputError(f"{path}: a second ROI named {name}; give it as NAME={path.name}")
        image = read_image(path, placement)
        rois |= {name: image} if holds_labels(image) else subjects.masks_in(name, path, image)
    return rois


def _rois_of(run: Run) -> dict[str, Image]:
    masks = {name: read_image(run.folder / file) for name, file in run.record["rois"].items()}
    rois = {name: replace(mask, data=mask.data > 0) for name, mask in masks.items()}
    labels = run.record.get("labels", {})
    return rois | {name: read_image(run.folder / file) for name, file in labels.items()}


def _regions(subject: Subject, rois: dict[str, Image]) -> Regions:
    regions: Regions = {}
    for name, roi in rois.items():
        if roi.data.dtype == bool:
            regions |= {n: np.flatnonzero(mask) for n, mask in subject.masks({name: roi}).items()}
        elif labelled := labelled_regions(name, labels_on(subject.image, roi)):
            regions |= labelled
        else:
            raise InputError(f"{subject.name}: the labels {name} lie outside its grid")
    return regions


def _frames_for(study: _Study, standard: _Study) -> list[Image]:
    """The reference's frames on the study's grid."""
    ours, theirs, name = study.frames_s, standard.frames_s, standard.subject.name
    timed = study.timed and standard.timed
    if len(ours) != len(theirs) or (timed and not np.allclose(ours, theirs, 0, 0.05)):
        raise InputError(f"{name}: its time frames are not those of {study.subject.name}")
    study.subject.aligned(standard.subject.image, f"the reference {name}")  # for its warnings
    grid = study.subject.image
    return [frame.resampled(grid.data.shape, grid.affine) for frame in standard.frames]


def _true_curves(run: Run | None, replaced: dict[str, Image]) -> Curves | None:
    """An ROI that the user has replaced no longer has the run's true curve."""
    if not (run and run.record["true_curves"]):
        return None
    truth = read_curves(run.folder / TRUE_CURVES)
    if len(truth.frames_s) != len(run.record["frames"]):
        raise InputError(f"{run.folder / TRUE_CURVES}: has not a row for each of the run's frames")
    kept = (name for name in truth.means if not {name, name.rpartition("_")[0]} & {*replaced})
    return Curves(truth.frames_s, {name: truth.means[name] for name in kept})


def _figures(name: str, voxels: int, curves: Curves, truth: Curves | None) -> dict[str, Any]:
    means, seconds = curves.means[name], np.ptp(curves.frames_s, axis=1)
    figures = {"voxels": voxels, "means": means, "peak": max(means), "area": float(seconds @ means)}
    if not (truth and name in truth.means):
        return figures | dict.fromkeys(("true_means", "true_peak", "area_bias"))
    true = truth.means[name]
    return figures | {
        "true_means": list(map(metrics.defined, true)),
        "true_peak": metrics.defined(float(np.max(true))),
        "area_bias": metrics.defined(
            metrics.ratio(float(seconds @ means), float(seconds @ true)) - 1
        ),
    }


def _tables(study: _Study, curves: Curves, figures: dict[str, Any], against: str) -> list[Table]:
    name, unit = study.subject.name, study.subject.image.unit
    shown = list(curves.means)[:_MOST_COLUMNS]
    headings, rows = ["frame", *["start s", "end s"] * study.timed, *shown], []
    for n, frame_s in enumerate(study.frames_s):
        times = [int(t) if float(t).is_integer() else t for t in frame_s] * study.timed
        rows.append([n + 1, *times, *(curves.means[roi][n] for roi in shown)])
    title = f"Curves of {name}" + f", in {unit}" * bool(unit)
    if len(shown) < len(curves.means):
        title += f": the first {len(shown)} of {len(curves.means)}, which --json gives all of"
    columns = _SUMMARY | {"true_peak": f"{against} peak"}
    summary = [{"name": roi, **each} for roi, each in figures.items()]
    return [
        Table(title, headings, rows),
        *table_of(f"ROIs of {name}", columns, summary, _AREAS * study.timed),
    ]
