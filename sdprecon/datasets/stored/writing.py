"""Writes a dataset as a folder of .npy arrays and NIfTI images, with a dataset.yaml."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.scanner import scanner_keys
from sdprecon.config.stored import (
    DEPTH_VERSION,
    FORMAT_VERSION,
    LISTMODE_VERSION,
    PREPARED_VERSION,
    TermFiles,
)
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.stored.event_list import event_files, write_events
from sdprecon.datasets.stored.modelled import MODELLED, SAMPLES, note_of
from sdprecon.datasets.stored.tof_list import TOF_TYPES
from sdprecon.formats.exam import Exam
from sdprecon.formats.folders import DATASET, LONGEST_ROI_BYTES
from sdprecon.formats.images import write_image, write_mask
from sdprecon.formats.yaml_syntax import dump
from sdprecon.geometry.image import Image
from sdprecon.model.measurement import Measurement
from sdprecon.system.atomic import replacing, write_text

_ARRAYS = "counts", "factors", "background"
IMAGES = "start", "kappa", "truth", "reference"
AXES = "view", "bin", "plane"
_IN_AIR = "in_air"  # only 0.2.0 wrote it
_TOF_FACTORS, EXAM = "tof_factors", "exam"


def prepared_files() -> list[str]:
    """Give the names of all the files that a prepared dataset may have, images aside."""
    arrays = [_IN_AIR, _TOF_FACTORS, *SAMPLES.values()]
    arrays += [f"terms/{name}" for name in TermFiles.model_fields]
    return [*dataset_files(tof=True), *event_files(), *(f"{name}.npy" for name in arrays)]


def dataset_files(tof: bool) -> list[str]:
    """Give the names of the files that `write_dataset` writes for any dataset, images aside."""
    lists = [_tof_array(name) for name in TOF_TYPES] if tof else []
    return [DATASET, *(f"{name}.npy" for name in (*_ARRAYS, *lists))]


def _tof_array(key: str) -> str:
    return f"tof_{key.removeprefix('tof_')}"


def write_dataset(folder: Path, dataset: Dataset, prepared: bool = False) -> None:
    """Write a dataset into `folder` as .npy arrays, NIfTI images and a dataset.yaml.

    The sinograms have shape (views, bins, planes). The dataset.yaml is written last, so a folder
    that has one is complete. To replace an earlier dataset, call this inside `dataset_output`.

    Release 0.1.0 can read the result, unless it is `prepared`. That is the next version of the
    format, which also holds the separate terms, the doubts and all else that a run depends on.
    The events of a table of crystals need the version after that.
    """
    measurement, grid = dataset.measurement, dataset.grid
    values: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scanner": scanner_keys(measurement.layout),
        "image": grid and asdict(grid),
        "input": {
            "axes": list(AXES),
            **{name: save_array(folder, name, getattr(measurement, name)) for name in _ARRAYS},
            **({"unit": dataset.unit} if dataset.unit else {}),
            **asdict(dataset.placement),
        },
        "voxel_units": dataset.voxel_units,
        "petric": dataset.petric and asdict(dataset.petric),
    }
    if tof := measurement.tof:
        arrays = vars(tof.bins) | vars(tof)
        values["tof_list"] = {
            name: save_array(folder, _tof_array(name), np.asarray(arrays[name], dtype))
            for name, dtype in TOF_TYPES.items()
        }
    for name in IMAGES:
        if image := getattr(dataset, name):
            values[name] = f"{name}.nii.gz"
            write_image(folder / values[name], image)
    values["rois"] = save_rois(folder, dataset.rois)
    if prepared:
        _add_prepared(values, folder, dataset)
    if measurement.events:
        values["format_version"] = LISTMODE_VERSION
        values["event_list"] = write_events(measurement.events, partial(save_array, folder))
    has_response = "response_kinds" in values.get("event_list", {}).get("files", ())
    if measurement.layout.depth or measurement.layout.has_oblique_tof or has_response:
        values["format_version"] = DEPTH_VERSION
    # The factors include these times already, so under `input` they would be applied twice.
    exam = {EXAM: dataset.exam.record()} if dataset.exam != Exam() else {}
    values["provenance"] = dataset.provenance | values.pop("provenance", {}) | exam
    write_text(folder / DATASET, dump({key: value for key, value in values.items() if value}))


def _add_prepared(values: dict[str, Any], folder: Path, dataset: Dataset) -> None:
    data = dataset.measurement
    values["format_version"] = PREPARED_VERSION
    if dataset.energy:
        values["scanner"]["energy"] = asdict(dataset.energy)
    if data.layout.tof and data.tof and data.tof.factors:
        shape = data.layout.tof.bins, *data.layout.shape
        blocks = map(data.tof.factors.block, range(shape[0]))
        values["tof_list"]["factors"] = _save_blocks(folder, _TOF_FACTORS, blocks, shape, "<f4")
    values["terms"] = {
        name: _save_term(folder, name, term.block(), data) for name, term in dataset.terms.items()
    }
    values["scatter_estimate"] = dataset.scatter_facts
    note = note_of(dataset.modelled)
    for name in note["samples"]:
        save_array(folder, SAMPLES[name], getattr(dataset.modelled, name))
    values["provenance"] = {MODELLED: note}
    values["doubts"] = list(dataset.doubts)


def _save_term(folder: Path, name: str, values: np.ndarray, data: Measurement) -> str:
    """A term that is all of the factors or all of the background is not stored twice."""
    for whole in ("factors", "background"):
        if all(map(np.array_equal, values, getattr(data, whole), strict=True)):
            return f"{whole}.npy"
    return save_array(folder, f"terms/{name}", values)


def write_beds(folder: Path, names: list[str]) -> None:
    """Write the dataset.yaml that lists the datasets of several bed positions inside `folder`."""
    write_text(folder / DATASET, dump({"format_version": FORMAT_VERSION, "beds": list(names)}))


def save_array(folder: Path, name: str, array: np.ndarray) -> str:
    """Write an array as NAME.npy in the folder, and give that file's name."""
    return _save_blocks(folder, name, [array], array.shape, array.dtype.str)


def _save_blocks(
    folder: Path, name: str, blocks: Iterable[np.ndarray], shape: tuple[int, ...], dtype: str
) -> str:
    """This gives the bytes of np.save, which needs the whole array and would copy it."""
    with replacing(folder / f"{name}.npy") as stream:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        for block in blocks:
            stream.write(np.ascontiguousarray(block, dtype).reshape(-1).data)
    return f"{name}.npy"


def save_rois(folder: Path, rois: dict[str, Image]) -> dict[str, str]:
    """Write the regions' masks under rois/ in the folder, and give each one's path from there.

    A name that cannot be a file's gives way to a number.
    """
    paths = {}
    for number, (name, mask) in enumerate(rois.items(), 1):
        is_plain = re.fullmatch(r"\w[\w .+()-]*", name) and len(name.encode()) <= LONGEST_ROI_BYTES
        paths[name] = f"rois/{name if is_plain else f'({number})'}.nii.gz"
        binary = ((mask.data == 0) | (mask.data == 1)).all()
        (write_mask if binary else write_image)(folder / paths[name], mask)
    return paths
