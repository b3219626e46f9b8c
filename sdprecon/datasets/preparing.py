"""Reads measured data with all its corrections, and writes the result as a dataset folder."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import beds_of, described
from sdprecon.datasets.named_files import input_files
from sdprecon.datasets.sources import Selection, Source
from sdprecon.datasets.stored.own_files import dataset_output
from sdprecon.datasets.stored.writing import prepared_files, write_beds, write_dataset
from sdprecon.errors import InputError, naming
from sdprecon.evaluation.fit.verdict import map_doubts
from sdprecon.evaluation.preview import sinogram_png
from sdprecon.formats.folders import PREVIEW
from sdprecon.formats.images import read_image_grid
from sdprecon.geometry.grid import Grid
from sdprecon.system.atomic import write_bytes
from sdprecon.system.destination import Output
from sdprecon.system.resources import choose_threads
from sdprecon.version import __version__

ADDED = "randoms", "scatter", "background"
_log = logging.getLogger(__name__)


def prepare(
    request: Request, folder: Path | None = None, *, force: bool = False, threads: int | None = None
) -> dict[str, Any]:
    """Write the request's data to `folder` with every term, and with a picture of its profiles.

    The folder is datasets/NAME by default, and a dataset in it is replaced only with `force`.
    Several bed positions go into the subfolders bed1, bed2 and so on, unless `input.bed` picks one.

    The result gives the `folder`, and a dict for each of the `beds`. That has the sinogram's
    `shape`, the totals over the live bins of the `counts`, `randoms`, `scatter` and other
    `background`, the figures of any `scatter_estimate`, and the `doubts`.
    """
    if not (request.config.datasets or request.config.input.measured):
        raise request.error("input", "prepare needs measured data; `simulate` scans a phantom")
    folder = folder or Path("datasets") / request.name
    source = Source(request, choose_threads(threads))
    beds = source.selections()
    names = {bed: bed.name if len(beds) > 1 else "." for bed in beds}
    each = [*prepared_files(), PREVIEW]
    files = [Path(name, file).as_posix() for name in names.values() for file in each]
    with dataset_output(folder, files, input_files([request]), force) as output:
        facts = [_write_bed(request, source, bed, output, name) for bed, name in names.items()]
        if len(beds) > 1:
            write_beds(folder, list(names.values()))
    return {"folder": str(folder), "beds": facts}


def _write_bed(
    request: Request, source: Source, bed: Selection, output: Output, name: str
) -> dict[str, Any]:
    if name != ".":
        _log.info(f"Bed position {bed.bed + 1} of {source.beds}")
    dataset = source.load(bed, keep_terms=True)
    output.inputs.add(dataset.files)
    doubts = [
        *dataset.doubts,
        *map_doubts(dataset.measurement, dataset.modelled, dataset.placement),
    ]
    for doubt in doubts:
        _log.warning(doubt)
    origin = {
        "sdprecon": __version__,
        "input": request.config.input.model_dump(mode="json", exclude_defaults=True),
        "files": list(dict.fromkeys(map(str, dataset.files))),
    }
    dataset = replace(
        dataset, grid=_grid(request, dataset), provenance=dataset.provenance | {"prepared": origin}
    )
    data, profiles, folder = dataset.measurement, dataset.radial_profiles(), output.folder / name
    write_bytes(folder / PREVIEW, sinogram_png(data.counts[:], data.layout, request.name, profiles))
    write_dataset(folder, dataset, prepared=True)
    totals = dict.fromkeys(("counts", *ADDED), 0.0)
    return {
        "shape": data.layout.shape,
        **totals | {term: float(profile.sum()) for term, profile in profiles.items()},
        "scatter_estimate": dataset.scatter_facts,
        "doubts": doubts,
    }


def long_steps(config: Config) -> list[str]:
    """Name the steps of reading a scan that take long, and that `prepare` takes only once."""
    steps = {
        "bins the events": config.input.events is not None,
        "estimates the randoms": config.input.delayeds is not None,
        "estimates the scatter": config.input.scatter == "estimate",
    }
    return [step for step, needed in steps.items() if needed]


def suggest_preparing(requests: Iterable[Request]) -> None:
    """Warn once if several of the requests would take the same long steps to read their data."""
    readers: dict[str, list[Request]] = {}
    for request in requests:
        config = request.config
        readers.setdefault(repr((config.scanner, config.input, config.beds)), []).append(request)
    for first, *others in readers.values():
        with suppress(InputError):  # bad data is the failure of its own jobs
            if others and (steps := long_steps(described(beds_of(first.config)[0]))):
                _log.warning(
                    f"each of {1 + len(others)} jobs {' and '.join(steps)} of the same data; "
                    "`sdprecon prepare` does that once, and its folder can be given as DATA"
                )
                return


def _grid(request: Request, dataset: Dataset) -> Grid | None:
    """The grid that the config asks for, or else the dataset's own suggestion."""
    section, placement = request.config.image, dataset.placement
    with naming(section.like or request.document.name):
        if section.like:
            return read_image_grid(section.like, placement).straightened().upright().grid(placement)
        if section.model_dump(exclude_none=True):
            return section.grid(dataset.measurement.layout, dataset.grid)
    return dataset.grid
