"""Reads a dataset YAML with the files that it names, and writes a dataset as such a folder.

The file has a config's `scanner`, `image` and `input` sections, and names what goes with the data.
Its schema is in `config/dataset_file.py`.
"""

import re
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_all, submit
from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import FORMAT_VERSION
from sdprecon.config.dataset_file import (
    LISTED_VERSION,
    PREPARED_VERSION,
    DatasetFile,
    TermFiles,
    TofListFiles,
    describe,
)
from sdprecon.config.document import Document
from sdprecon.config.scanner import scanner_keys
from sdprecon.datasets.axes import open_term
from sdprecon.datasets.dataset import Dataset, PetricPrior
from sdprecon.datasets.listed.stored import event_files, with_events, write_events
from sdprecon.datasets.terms.assembly import dataset_from
from sdprecon.datasets.terms.options import options
from sdprecon.datasets.tof_files import TOF_TYPES, read_tof_list
from sdprecon.errors import InputError, naming
from sdprecon.formats.arrays import open_npy
from sdprecon.formats.exam import Exam, exam_from_record
from sdprecon.formats.folders import DATASET
from sdprecon.formats.images import image_files, read_image, write_image, write_mask
from sdprecon.formats.yaml_syntax import dump
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.model.measurement import Measurement
from sdprecon.system.atomic import replacing, write_text
from sdprecon.system.resources import choose_threads

_ARRAYS = "counts", "factors", "background"
_IMAGES = "start", "kappa", "truth", "reference"
_AXES = "view", "bin", "plane"
_IN_AIR, _TOF_FACTORS, _EXAM = "in_air", "tof_factors", "exam"


def read_dataset_yaml(document: Document) -> Dataset:
    """Read the arrays and images that a dataset YAML names, and give them as a `Dataset`.

    The document must describe one bed position; one that lists `beds` is refused.
    """
    file = describe(document)
    if file.beds:
        raise InputError(f"{document.name}: lists {len(file.beds)} bed positions; name one of them")
    with naming(document.name):
        dataset = _with_tof_list(file, file.tof_list) if file.tof_list else _plain(file)
        dataset = _with_prepared(dataset, file)
        stored = exam_from_record(file.provenance.get(_EXAM))
        if listed := file.event_list:
            files = (*dataset.files, *listed.files.values())
            dataset = replace(
                dataset, measurement=with_events(dataset.measurement, listed), files=files
            )
    paths = {name: getattr(file, name) for name in _IMAGES if getattr(file, name)}
    reads = [partial(read_image, path, dataset.placement) for path in paths.values()]
    reads += [partial(_read_roi, path, dataset.placement) for path in file.rois.values()]
    found = run_all(choose_threads(options().threads), reads)
    images: dict[str, Any] = dict(zip(paths, found, strict=False))
    rois = found[len(paths) :]
    others = [part for path in (*paths.values(), *file.rois.values()) for part in image_files(path)]
    return replace(
        dataset,
        **images,
        voxel_units=dataset.voxel_units if file.voxel_units is None else file.voxel_units,
        rois=dict(zip(file.rois, rois, strict=True)),
        petric=PetricPrior(file.petric.beta, file.petric.epsilon) if file.petric else None,
        files=(document.path, *dataset.files, *others),
        provenance={k: v for k, v in file.provenance.items() if k != _EXAM or stored == Exam()},
        exam=dataset.exam.over(stored),
    )


def _read_roi(path: Path, placement: Placement) -> Image:
    """A mask of zeros and ones needs a quarter of the memory."""
    roi = read_image(path, placement)
    mask = roi.data == 1
    return replace(roi, data=mask) if np.count_nonzero(mask) == np.count_nonzero(roi.data) else roi


def _plain(file: DatasetFile) -> Dataset:
    return dataset_from(file.scanner, file.image, file.input)


def _with_tof_list(file: DatasetFile, paths: TofListFiles) -> Dataset:
    if file.scanner is None or not file.scanner.tof:
        raise InputError("tof_list: needs a scanner with tof")
    for key in ("events", "additive", "randoms", "delayeds", "scatter"):
        if getattr(file.input, key) is not None:
            raise InputError(f"input.{key}: with tof_list, only background adds to the mean")
    layout = file.scanner.layout()
    read = partial(read_tof_list, paths, layout, file.event_list is not None)
    listed = submit(choose_threads(options().threads), read)
    summed = _plain(
        file.model_copy(update={"scanner": file.scanner.model_copy(update={"tof": False})})
    )
    sums, tof = summed.measurement, listed()
    if not np.isclose(tof.counts.sum(dtype=float), sums.counts.sum(dtype=float), 1e-4, 0):
        raise InputError("tof_list: its counts do not add up to those of input.counts")
    return replace(
        summed,
        measurement=Measurement(layout, sums.counts, sums.factors, sums.background, tof),
        files=(*summed.files, *paths.model_dump(exclude_none=True).values()),
    )


def _with_prepared(dataset: Dataset, file: DatasetFile) -> Dataset:
    """The dataset with what `prepare` stores besides the measurement. Terms are only opened."""
    layout = replace(dataset.measurement.layout, tof=None)
    terms = {
        name: open_term(f"terms.{name}", ArraySource(file=path, axes=_AXES), layout, None, ())
        for name, path in file.terms.model_dump(exclude_none=True).items()
    }
    if file.in_air:
        if (stored := open_npy(file.in_air)).shape != layout.shape[:2]:
            raise InputError(f"in_air: {file.in_air}: expected the shape {layout.shape[:2]}")
        dataset = replace(dataset, in_air=stored.read() != 0, files=(*dataset.files, file.in_air))
    if file.scatter_estimate:
        dataset = replace(dataset, scatter_facts=file.scatter_estimate.model_dump())
    doubts = tuple(dict.fromkeys([*file.doubts, *dataset.doubts]))
    return replace(dataset, terms=terms or dataset.terms, doubts=doubts)


def prepared_files() -> list[str]:
    """Give the names of all the files that a prepared dataset may have, images aside."""
    arrays = [_IN_AIR, _TOF_FACTORS, *(f"terms/{name}" for name in TermFiles.model_fields)]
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
    for name in dataset.rois:
        if not re.fullmatch(r"\w[\w .+()-]*", name):
            raise InputError(f"the ROI name {name!r} cannot be a file's name")
    measurement, grid = dataset.measurement, dataset.grid
    values: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scanner": scanner_keys(measurement.layout),
        "image": grid and asdict(grid),
        "input": {
            "axes": list(_AXES),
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
    for name in _IMAGES:
        if image := getattr(dataset, name):
            values[name] = f"{name}.nii.gz"
            write_image(folder / values[name], image)
    values["rois"] = {name: save_roi(folder, name, mask) for name, mask in dataset.rois.items()}
    if prepared:
        _add_prepared(values, folder, dataset)
    if measurement.events:
        values["format_version"] = LISTED_VERSION
        values["event_list"] = write_events(measurement.events, partial(save_array, folder))
    # The factors include these times already, so under `input` they would be applied twice.
    exam = {_EXAM: dataset.exam.record()} if dataset.exam != Exam() else {}
    values["provenance"] = dataset.provenance | exam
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
    if dataset.in_air is not None:
        values["in_air"] = save_array(folder, _IN_AIR, dataset.in_air.astype(np.uint8))
    values["doubts"] = list(dataset.doubts)


def _save_term(folder: Path, name: str, values: np.ndarray, data: Measurement) -> str:
    """A term that is all of the factors or all of the background is not stored twice."""
    for whole in ("factors", "background"):
        if all(map(np.array_equal, values, getattr(data, whole))):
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


def save_roi(folder: Path, name: str, mask: Image) -> str:
    """Write a region's mask under rois/ in the folder, and give its path from there."""
    relative = f"rois/{name}.nii.gz"
    binary = ((mask.data == 0) | (mask.data == 1)).all()
    (write_mask if binary else write_image)(folder / relative, mask)
    return relative
