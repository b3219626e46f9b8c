"""This module writes the run folder of a dynamic study, and reads the times of one."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.corrections.scale import Times
from sdprecon.datasets.sources import Source
from sdprecon.evaluation.curves import (
    Curves,
    holds_labels,
    labelled_regions,
    labels_on,
    measure_curves,
)
from sdprecon.evaluation.study_picture import study_png
from sdprecon.formats import bids
from sdprecon.formats.curves import read_curves
from sdprecon.formats.exam import Exam, exam_from_record
from sdprecon.formats.folders import CURVES, IMAGE, PREVIEW, SIDECAR, TRUE_CURVES
from sdprecon.formats.images import read_image
from sdprecon.formats.json_text import json_text
from sdprecon.formats.nifti import write_nifti, write_nifti_frames
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Results, Run, Writer, write_run
from sdprecon.system.atomic import write_bytes, write_text
from sdprecon.system.destination import Output


def study_files(request: Request) -> list[str]:
    """Return the names of the files that a dynamic run may write besides a static run's.

    Any true curves are read here, so that a mistake in them is found before the work.
    """
    scan = Source(request, 1).description(0)
    truth = [TRUE_CURVES] if scan.true_curves and read_curves(scan.true_curves) else []
    return [SIDECAR, CURVES, *truth, *map(_labels_file, range(1, len(scan.rois) + 1))]


def write_study(output: Output, request: Request, results: Results, images: Sequence[Image]) -> Run:
    """Write a dynamic run in place of all the files of an earlier run, and return it.

    `images` has the frames in the order of time, and is looked at one frame at a time. `results`
    is as for a static run, with their mean as its image. Its record has the whole study's `exam`,
    and in `frames` the `times_s` of each, with its `beta` and `scatter_fraction` if it has those.
    """
    record, scan = results.record, Source(request, 1).description(0)
    frames_s, exam = frame_times(record), exam_from_record(record["exam"])
    labels = _labels(scan, results)
    masks = {name: mask for name, mask in results.rois.items() if name not in labels}
    regions = {name: np.flatnonzero(mask.data) for name, mask in masks.items()}
    for name, image in labels.items():
        regions |= labelled_regions(name, image)
    for name in [name for name, voxels in regions.items() if not len(voxels)]:
        logging.getLogger(__name__).warning(f"The ROI {name} holds no voxel, so it has no curve")
        del regions[name]
    curves = measure_curves(images, frames_s, regions)
    truth = _truth(scan, frames_s, exam)
    fields = bids.sidecar(exam, frames_s, results.image.unit, method_fields([record]))

    files = {name: _labels_file(n) for n, name in enumerate(labels, 1)}
    own: dict[str, Writer] = {
        IMAGE: lambda path, _: write_nifti_frames(path, images),
        SIDECAR: lambda path, _: write_text(path, json_text(fields)),
        CURVES: lambda path, _: write_text(path, curves.text()),
        PREVIEW: lambda path, _: write_bytes(
            path, study_png(results.image, images, curves, truth, results.title)
        ),
        **{file: _labels_writer(labels[name]) for name, file in files.items()},
    }
    if truth:
        own[TRUE_CURVES] = lambda path, _: write_text(path, truth.text())
    record = record | {"labels": files, "true_curves": truth is not None}
    return write_run(output, replace(results, record=record, rois=masks), own)


def _labels_file(number: int) -> str:
    return f"labels_{number}.nii.gz"


def _labels_writer(labels: Image) -> Writer:
    def write(path: Path, _: Results) -> None:
        write_nifti(path, labels, np.int32)

    return write


def _labels(scan: Config, results: Results) -> dict[str, Image]:
    """Those of the scan's ROIs that are images of labels, on the run's voxels."""
    stated = results.record.get("placement")
    placement = stated and Placement(stated["position"], tuple(stated["origin_ras_mm"]))
    given = ((name, read_image(path, placement)) for name, path in scan.rois.items())
    return {name: labels_on(results.image, image) for name, image in given if holds_labels(image)}


def _truth(scan: Config, frames_s: Sequence[Times], exam: Exam) -> Curves | None:
    if scan.true_curves is None:
        return None
    return read_curves(scan.true_curves).averaged(frames_s, exam.scale().half_life_s)


def frame_times(record: Mapping[str, Any]) -> list[Times]:
    """Return when each frame of a dynamic run began and ended, counted from the scan's start."""
    return [(float(start), float(end)) for start, end in (f["times_s"] for f in record["frames"])]


def method_fields(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the BIDS fields that say how a dynamic run was made, or the runs of some frames.

    A parameter that differs between the frames is left out, since BIDS has one value for each.
    """
    record = records[0]
    frames = [frame for each in records for frame in each.get("frames") or [_as_frame(each)]]
    stage, config = record["stages"][-1], record["config"]

    def shared(key: str, usual: object) -> object:
        found = {frame.get(key, usual) for frame in frames if frame.get("stopped") != "empty"}
        return found.pop() if len(found) == 1 else None

    values = {"tolerance": (shared("tolerance", stage.get("tolerance")), "none")}
    if not stage.get("tolerance"):
        values = {name: (stage.get(name), "none") for name in ("subsets", "iterations")}
    method = stage["name"].upper()
    if stage["name"] != "osem":
        method = f"penalised likelihood, relative difference prior, {stage['name']}"
        values["beta"] = shared("beta", record["prior"]["beta"]), "none"
        values["gamma"] = record["prior"].get("gamma"), "none"
    if isinstance(width := config.get("model", {}).get("psf_fwhm_mm"), float) and width:
        values["psf_fwhm"] = width, "mm"
    known = {label: pair for label, pair in values.items() if pair[0] is not None}
    fields = {
        "AcquisitionMode": "list mode",
        "ReconMethodName": method + ", TOF" * bool(stage.get("tof")),
        "ReconMethodParameterLabels": list(known),
        "ReconMethodParameterUnits": [unit for _, unit in known.values()],
        "ReconMethodParameterValues": [value for value, _ in known.values()],
        "ReconMethodImplementationVersion": f"sdprecon {record['versions']['sdprecon']}",
        "ReconFilterType": "none",
    }
    shares = [frame.get("scatter_fraction") for frame in frames if frame.get("stopped") != "empty"]
    if shares and None not in shares:
        percentages = (100 * (frame.get("scatter_fraction") or 0) for frame in frames)
        fields["ScatterFraction"] = [min(max(each, 0), 100) for each in percentages]
    return fields


def _as_frame(record: Mapping[str, Any]) -> dict[str, Any]:
    scatter = record.get("scatter") or {}
    beta, tolerance = record["prior"]["beta"], record["stages"][-1].get("tolerance")
    return {"beta": beta, "tolerance": tolerance, "scatter_fraction": scatter.get("fraction")}
