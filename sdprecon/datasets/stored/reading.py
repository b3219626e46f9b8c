"""Reads what a dataset YAML names beside its `input`: stored lists and terms, and images."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_all, submit
from sdprecon.config.array_source import ArraySource
from sdprecon.config.schema import Config
from sdprecon.corrections.scale import Times
from sdprecon.datasets.dataset import Dataset, PetricPrior
from sdprecon.datasets.readers.axes import open_term
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.stored.event_list import with_events
from sdprecon.datasets.stored.modelled import MODELLED, with_stored_note
from sdprecon.datasets.stored.petric import with_petric_images
from sdprecon.datasets.stored.tof_list import read_tof_list
from sdprecon.datasets.stored.writing import AXES, EXAM, IMAGES
from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam, exam_from_record
from sdprecon.formats.images import image_files, read_image
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image

_ADDED = "events", "additive", "randoms", "delayeds", "scatter"
_BESIDE_EVENTS = (
    "counts",
    "factors",
    "background",
    "axes",
    "unit",
    "position",
    "origin_ras_mm",
    "exam",
)


def read_scan(config: Config, threads: int, frame: Times | None = None, **options: Any) -> Dataset:
    """Read one frame of a bed position, but not its images. `options` are `Scan.dataset`'s."""
    if config.event_list:
        for key in config.input.model_dump(exclude_defaults=True).keys() - _BESIDE_EVENTS:
            raise InputError(f"input.{key}: the terms of a stored event_list cannot be changed")
    if config.tof_list:
        dataset = _with_tof_list(config, threads, frame, options)
    else:
        dataset = Scan(config, threads).dataset(frame, **options)
    if section := config.event_list:
        data, files = with_events(dataset.measurement, section), section.files.values()
        dataset = replace(dataset, measurement=data, files=(*dataset.files, *files))
    return _with_prepared(dataset, config)


def _with_tof_list(config: Config, threads: int, frame: Times | None, options: Any) -> Dataset:
    """The arrays of `input` are sums over the TOF bins."""
    scanner, paths = config.scanner, config.tof_list
    if scanner is None or not scanner.tof or paths is None:
        raise InputError("tof_list: needs a scanner with tof")
    for key in _ADDED:
        if getattr(config.input, key) is not None:
            raise InputError(f"input.{key}: with tof_list, only background adds to the mean")
    layout = scanner.layout()
    read = submit(threads, partial(read_tof_list, paths, layout, config.event_list is not None))
    without_tof = config.model_copy(update={"scanner": scanner.model_copy(update={"tof": False})})
    summed, tof = Scan(without_tof, threads).dataset(frame, **options), read()
    sums = summed.measurement
    if not np.isclose(tof.counts.sum(dtype=float), sums.counts.sum(dtype=float), 1e-4, 0):
        raise InputError("tof_list: its counts do not add up to those of input.counts")
    files = *summed.files, *paths.model_dump(exclude_none=True).values()
    return replace(summed, measurement=replace(sums, layout=layout, tof=tof), files=files)


def _with_prepared(dataset: Dataset, config: Config) -> Dataset:
    """The dataset with what `prepare` stores besides the measurement. Terms are only opened."""
    layout = replace(dataset.measurement.layout, tof=None)
    terms = {
        name: open_term(f"terms.{name}", ArraySource(file=path, axes=AXES), layout, None, ())
        for name, path in config.terms.model_dump(exclude_none=True).items()
    }
    dataset = replace(dataset, modelled=with_stored_note(dataset.modelled, config, terms, layout))
    if config.in_air:
        dataset = replace(dataset, files=(*dataset.files, config.in_air))
    if config.scatter_estimate:
        dataset = replace(dataset, scatter_facts=config.scatter_estimate.model_dump())
    doubts = tuple(dict.fromkeys([*dataset.doubts, *config.doubts]))
    exam = dataset.exam.over(exam_from_record(config.provenance.get(EXAM)))
    return replace(dataset, terms=terms or dataset.terms, doubts=doubts, exam=exam)


def with_companions(dataset: Dataset, config: Config, threads: int) -> Dataset:
    """Give the dataset with the images, the prior and the notes that the config names for it."""
    if isinstance(config.petric, Path):
        dataset = with_petric_images(dataset, config.petric)
    elif config.petric:
        dataset = replace(dataset, petric=PetricPrior(config.petric.beta, config.petric.epsilon))
    paths = {name: getattr(config, name) for name in IMAGES if getattr(config, name)}
    reads = [partial(read_image, path, dataset.placement) for path in paths.values()]
    reads += [partial(_read_roi, path, dataset.placement) for path in config.rois.values()]
    found = run_all(threads, reads)
    images: dict[str, Any] = dict(zip(paths, found, strict=False))
    files = [
        part for path in (*paths.values(), *config.rois.values()) for part in image_files(path)
    ]
    notes = {key: note for key, note in config.provenance.items() if key != MODELLED}
    if exam_from_record(notes.get(EXAM)) != Exam():
        del notes[EXAM]
    return replace(
        dataset,
        **images,
        voxel_units=dataset.voxel_units if config.voxel_units is None else config.voxel_units,
        rois=dataset.rois | dict(zip(config.rois, found[len(paths) :], strict=True)),
        files=(*dataset.files, *files),
        provenance=dataset.provenance | notes,
    )


def _read_roi(path: Path, placement: Placement) -> Image:
    """A mask of zeros and ones needs a quarter of the memory."""
    roi = read_image(path, placement)
    mask = roi.data == 1
    return replace(roi, data=mask) if np.count_nonzero(mask) == np.count_nonzero(roi.data) else roi
