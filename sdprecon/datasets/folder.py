"""Reads a dataset YAML with the files that it names, and writes a dataset as such a folder.

The file has a config's `scanner`, `image` and `input` sections, and names what goes with the data.
Its schema is in `config/dataset_file.py`.
"""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.data import FORMAT_VERSION
from sdprecon.config.dataset_file import DatasetFile, TofListFiles, describe
from sdprecon.config.document import Document
from sdprecon.config.scanner import scanner_keys
from sdprecon.datasets.dataset import Dataset, PetricPrior
from sdprecon.datasets.terms.assembly import dataset_from
from sdprecon.errors import InputError, naming
from sdprecon.formats.arrays import open_npy
from sdprecon.formats.folders import DATASET
from sdprecon.formats.images import image_files, read_image, write_image, write_mask
from sdprecon.formats.yaml_syntax import dump
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.projection.tof_bins import TofBins
from sdprecon.system.atomic import replacing, write_text

_ARRAYS = "counts", "factors", "background"
_IMAGES = "start", "kappa", "truth", "reference"
_TOF_TYPES: dict[str, type] = {
    "starts": np.int64,
    "plane": np.uint16,
    "tof_bin": np.uint16,
    "counts": np.float32,
    "background": np.float32,
}


def read_dataset_yaml(document: Document) -> Dataset:
    """Read the arrays and images that a dataset YAML names, and give them as a `Dataset`.

    The document must describe one bed position; one that lists `beds` is refused.
    """
    file = describe(document)
    if file.beds:
        raise InputError(f"{document.name}: lists {len(file.beds)} bed positions; name one of them")
    with naming(document.name):
        dataset = _with_tof_list(file, file.tof_list) if file.tof_list else _plain(file)
    paths = {name: getattr(file, name) for name in _IMAGES if getattr(file, name)}
    images: dict[str, Any] = {n: read_image(path, dataset.placement) for n, path in paths.items()}
    others = [part for path in (*paths.values(), *file.rois.values()) for part in image_files(path)]
    return replace(
        dataset,
        **images,
        voxel_units=dataset.voxel_units if file.voxel_units is None else file.voxel_units,
        rois={name: read_image(path, dataset.placement) for name, path in file.rois.items()},
        petric=PetricPrior(file.petric.beta, file.petric.epsilon) if file.petric else None,
        files=(document.path, *dataset.files, *others),
        provenance=file.provenance,
    )


def _plain(file: DatasetFile) -> Dataset:
    return dataset_from(file.scanner, file.image, file.input)


def _with_tof_list(file: DatasetFile, paths: TofListFiles) -> Dataset:
    if file.scanner is None or not file.scanner.tof:
        raise InputError("tof_list: needs a scanner with tof")
    for key in ("events", "additive", "randoms", "delayeds", "scatter"):
        if getattr(file.input, key) is not None:
            raise InputError(f"input.{key}: with tof_list, only background adds to the mean")
    layout = file.scanner.layout()
    summed = _plain(
        file.model_copy(update={"scanner": file.scanner.model_copy(update={"tof": False})})
    )
    sums = summed.measurement
    tof = _read_tof_list(paths, layout)
    if not np.isclose(tof.counts.sum(dtype=float), sums.counts.sum(dtype=float), 1e-4, 0):
        raise InputError("tof_list: its counts do not add up to those of input.counts")
    return replace(
        summed,
        measurement=Measurement(layout, sums.counts, sums.factors, sums.background, tof),
        files=(*summed.files, *paths.model_dump().values()),
    )


def _read_tof_list(paths: TofListFiles, layout: Layout) -> TofCounts:
    """Checked in full, since the kernels use these as indices without bounds checks."""
    stored = {name: open_npy(getattr(paths, name)) for name in _TOF_TYPES}
    entries = int(np.prod(stored["counts"].shape))
    ends = {
        "starts": entries + 1,
        "plane": layout.planes,
        "tof_bin": layout.tof and layout.tof.bins,
    }
    arrays = {}
    for name, dtype in _TOF_TYPES.items():
        shape = (layout.views * layout.bins + 1 if name == "starts" else entries,)
        values = arrays[name] = stored[name].read()
        if (values.shape, values.dtype) != (shape, dtype):
            raise InputError(f"{stored[name].path}: expected {np.dtype(dtype)} of shape {shape}")
        end = ends.get(name, np.inf)
        if values.size and not (values.min() >= 0 and values.max() < end):
            raise InputError(f"{stored[name].path}: values must be at least 0 and below {end}")
    starts = arrays["starts"]
    if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any():
        raise InputError(f"{paths.starts}: must rise from 0 to the number of entries")
    bins = TofBins(starts, arrays["plane"], arrays["tof_bin"])
    if not _is_sorted(bins):
        raise InputError(f"{paths.plane}: entries are not sorted by plane, then TOF bin")
    return TofCounts(bins, arrays["counts"], arrays["background"])


def _is_sorted(bins: TofBins) -> bool:
    rising = np.ones(len(bins) + 1, bool)
    rising[1:-1] = bins.tof_bin[1:] >= bins.tof_bin[:-1]
    rising[1:-1] &= bins.plane[1:] == bins.plane[:-1]
    rising[1:-1] |= bins.plane[1:] > bins.plane[:-1]
    rising[bins.starts] = True
    return bool(rising.all())


def dataset_files(tof: bool) -> list[str]:
    """Give the names of the files that `write_dataset` writes for any dataset, images aside."""
    lists = [_tof_array(name) for name in _TOF_TYPES] if tof else []
    return [DATASET, *(f"{name}.npy" for name in (*_ARRAYS, *lists))]


def _tof_array(key: str) -> str:
    return f"tof_{key.removeprefix('tof_')}"


def write_dataset(folder: Path, dataset: Dataset) -> None:
    """Write a dataset into `folder` as .npy arrays, NIfTI images and a dataset.yaml.

    The sinograms have shape (views, bins, planes). The dataset.yaml is written last, so a folder
    that has one is complete. To replace an earlier dataset, call this inside `dataset_output`.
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
            "axes": ["view", "bin", "plane"],
            **{name: _save(folder, name, getattr(measurement, name)) for name in _ARRAYS},
            **({"unit": dataset.unit} if dataset.unit else {}),
            **asdict(dataset.placement),
        },
        "voxel_units": dataset.voxel_units,
        "petric": dataset.petric and asdict(dataset.petric),
    }
    if tof := measurement.tof:
        arrays = vars(tof.bins) | vars(tof)
        values["tof_list"] = {
            name: _save(folder, _tof_array(name), np.asarray(arrays[name], dtype))
            for name, dtype in _TOF_TYPES.items()
        }
    for name in _IMAGES:
        if image := getattr(dataset, name):
            values[name] = f"{name}.nii.gz"
            write_image(folder / values[name], image)
    values["rois"] = {name: _save_roi(folder, name, mask) for name, mask in dataset.rois.items()}
    values["provenance"] = dataset.provenance
    write_text(folder / DATASET, dump({key: value for key, value in values.items() if value}))


def write_beds(folder: Path, names: list[str]) -> None:
    """Write the dataset.yaml that lists the datasets of several bed positions inside `folder`."""
    write_text(folder / DATASET, dump({"format_version": FORMAT_VERSION, "beds": list(names)}))


def _save(folder: Path, name: str, array: np.ndarray) -> str:
    array = np.ascontiguousarray(array)
    with replacing(folder / f"{name}.npy") as stream:
        # This gives the bytes of np.save, which would copy the array on its way to this stream.
        np.lib.format.write_array_header_1_0(
            stream, np.lib.format.header_data_from_array_1_0(array)
        )
        stream.write(array.reshape(-1).data)
    return f"{name}.npy"


def _save_roi(folder: Path, name: str, mask: Image) -> str:
    relative = f"rois/{name}.nii.gz"
    binary = ((mask.data == 0) | (mask.data == 1)).all()
    (write_mask if binary else write_image)(folder / relative, mask)
    return relative
