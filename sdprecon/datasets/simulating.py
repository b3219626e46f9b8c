"""Simulates a scan of a config's phantom, and writes it as a dataset or as raw events."""

import hashlib
import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.document import read_yaml
from sdprecon.config.events import DETECTORS
from sdprecon.config.request import Request
from sdprecon.config.scanner import scanner_keys
from sdprecon.config.schema import Input
from sdprecon.config.stored import DEPTH_VERSION, PREPARED_VERSION
from sdprecon.corrections.attenuation import survival
from sdprecon.corrections.scale import BQ_PER_ML
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.named_files import input_files, scan_files
from sdprecon.datasets.simulated import Simulated
from sdprecon.datasets.simulated_study import simulate_study
from sdprecon.datasets.stored.event_list import event_files
from sdprecon.datasets.stored.own_files import dataset_output
from sdprecon.datasets.stored.writing import (
    dataset_files,
    save_array,
    save_rois,
    write_beds,
    write_dataset,
)
from sdprecon.evaluation.preview import preview_png
from sdprecon.formats.folders import DATASET, PREVIEW, TRUE_CURVES
from sdprecon.formats.images import write_image
from sdprecon.formats.yaml_syntax import dump
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.simulation.rows import has_rows, prompt_rows
from sdprecon.system.atomic import write_bytes, write_text
from sdprecon.system.digests import file_digest
from sdprecon.system.resources import choose_threads
from sdprecon.version import __version__

_MAP, _MADE_FROM = "mu.nii.gz", "description_digest"
_RAW_FILES = DATASET, "events.npy", "delayeds.npy", "normalisation.npy", _MAP
_STREAM = 2**31  # beyond the views, whose numbers seed the counts


def simulate(
    request: Request,
    folder: Path | None = None,
    *,
    raw: bool = False,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Simulate the request's phantom, and write the data and a preview of the truth to `folder`.

    The folder is datasets/NAME by default, and a dataset in it is replaced only with `force`.
    Several bed positions go into the subfolders bed1, bed2 and so on. With `raw` the data is a list
    of events whose corrections have yet to be worked out. A phantom with curves always gives such
    a list, with times.

    The result gives the `folder`, the `seed`, the sinogram's `shape` as (views, bins, planes), and
    in `counts` the total of each bed position.
    """
    if request.config.input.phantom is None:
        raise request.error("input.phantom", "there is nothing to simulate without a phantom")
    folder = folder or Path("datasets") / request.name
    source = Simulated(request, choose_threads(threads))
    names = [f"bed{bed + 1}" for bed in range(source.beds)] if source.beds > 1 else ["."]
    is_study = request.config.input.simulation.curves is not None
    if raw := raw or is_study:
        _check_raw(request, source, "a dynamic study" if is_study else "--raw")
    own = _RAW_FILES if raw else dataset_files(source.layout.tof is not None)
    each = [*own, "truth.nii.gz", PREVIEW]
    each += [TRUE_CURVES] if is_study else []
    each += event_files() if source.layout.crystals else []
    files = [Path(name, file).as_posix() for name in names for file in each]
    with dataset_output(folder, files, input_files([request]), force):
        counts = [
            _write_study(request, source, folder)
            if is_study
            else _write_bed(request, source, bed, folder / name, raw)
            for bed, name in enumerate(names)
        ]
        if source.beds > 1:
            write_beds(folder, names)
    seed = request.config.input.simulation.seed
    return {"folder": str(folder), "seed": seed, "shape": source.layout.shape, "counts": counts}


def as_events(request: Request, folder: Path, threads: int) -> Request:
    """Give the request of a dynamic phantom as one of its events, which are written to `folder`.

    Events that are there already serve again, if they were simulated from the same description.
    """
    config, made_from = request.config, None
    if (folder / DATASET).is_file():
        made_from = read_yaml(folder / DATASET).values.get("provenance", {}).get(_MADE_FROM)
    if made_from != _description_digest(request):
        logging.getLogger(__name__).info(f"Simulating the study's events into {folder}")
        simulate(request, folder, force=made_from is not None, threads=threads)
    data = {"input": Input(data=folder.absolute()), "rois": {}}
    return replace(request, config=config.model_copy(update=data))


def _description_digest(request: Request) -> str:
    config = request.config
    keys = config.model_dump_json(include={"scanner", "image", "input", "rois"})
    files = [file_digest(file) for file in scan_files(config)]
    return hashlib.sha256(repr((__version__, keys, files)).encode()).hexdigest()


def _write_bed(request: Request, source: Simulated, bed: int, folder: Path, raw: bool) -> float:
    dataset = source.load(bed)
    assert dataset.truth is not None
    write_bytes(folder / PREVIEW, preview_png(dataset.truth, f"{request.name}: the truth"))
    if raw:
        _write_raw(folder, request, source, bed, dataset)
    else:
        write_dataset(folder, dataset)
    return float(dataset.measurement.counts.sum(dtype=np.float64))


def _check_raw(request: Request, source: Simulated, what: str) -> None:
    """Refuse a simulation that no list of events could give back."""
    settings = request.config.input.simulation
    if not has_rows(source.layout):
        raise request.error(
            "scanner", f"{what} needs rings of detectors, whose bins are pairs of those detectors"
        )
    if not settings.noise:
        raise request.error("input.simulation.noise", f"{what} writes events, so they have noise")
    if settings.scatter_fraction and settings.scatter_model != "compton":
        raise request.error(
            "input.simulation.scatter_model",
            f"with {what} the scatter will be estimated, so it must be compton; or set "
            "input.simulation.scatter_fraction to 0",
        )


def _write_raw(
    folder: Path, request: Request, source: Simulated, bed: int, dataset: Dataset
) -> None:
    """Write the bed's `dataset` as a scanner would, with no correction worked out."""
    given, data = request.config.input, dataset.measurement
    assert dataset.truth is not None
    settings = given.simulation
    random = np.random.default_rng([settings.seed, bed, _STREAM])
    terms: dict[str, Any] = {"axes": ["view", "bin", "plane"]}
    terms["events"] = save_array(folder, "events", prompt_rows(data, random))
    if randoms := source.counts_of(bed) * settings.random_fraction:
        delayeds = np.empty(data.layout.shape, np.int32)
        for view in delayeds:
            view[:] = random.poisson(randoms / delayeds.size, view.shape)
        terms["delayeds"] = save_array(folder, "delayeds", delayeds)
    terms |= _factors(
        folder, request, source, np.array(data.factors), dataset.placement, dataset.unit
    )
    if given.half_life_s:
        # The phantom is the activity at the scan's start, so the factors hold the decay.
        terms["exam"] = {"corrections": ["decay"]}
    _describe(
        folder, request, source, terms | asdict(dataset.placement), dataset.truth, dataset.rois
    )


def _write_study(request: Request, source: Simulated, folder: Path) -> float:
    """Write a dynamic study's events, and its true curves. The result is the number of prompts."""
    study, given = simulate_study(request, source), request.config.input
    write_bytes(folder / PREVIEW, preview_png(study.truth, f"{request.name}: the true mean"))
    columns = [*DETECTORS, *["tof_bin"] * bool(source.layout.tof), "time_ms"]
    terms: dict[str, Any] = {"axes": ["view", "bin", "plane"]}
    for key, rows in (("events", study.prompts), ("delayeds", study.delayeds)):
        if len(rows) or key == "events":
            terms[key] = {"file": save_array(folder, key, rows), "columns": [*columns]}
    terms["acquisition_s"] = [0, study.curves.frames_s[-1][1]]
    if given.frames:
        is_text = isinstance(given.frame_s, str)
        terms["frame_s"] = given.frame_s if is_text else [list(frame) for frame in given.frames]
    terms |= _factors(folder, request, source, study.factors, source.placement, study.truth.unit)
    write_text(folder / TRUE_CURVES, study.curves.text())
    _describe(folder, request, source, terms | asdict(source.placement), study.truth, study.rois)
    return float(len(study.prompts))


def _describe(
    folder: Path,
    request: Request,
    source: Simulated,
    terms: dict[str, Any],
    truth: Image,
    rois: dict[str, Image],
) -> None:
    """Write the images of raw data, and last its dataset.yaml, whose `input` has the `terms`."""
    given, scanner, layout = request.config.input, request.config.scanner, source.layout
    assert scanner is not None
    keys, curves = scanner_keys(layout), given.simulation.curves
    if energy := scanner.energy_window():
        keys["energy"] = asdict(energy)
    exam = given.exam.model_dump(mode="json", exclude_defaults=True) if given.exam else {}
    stated = {
        "scatter": given.simulation.scatter_fraction and "estimate",
        "half_life_s": given.half_life_s,
        "exam": exam | terms.get("exam", {}),
    }
    write_image(folder / "truth.nii.gz", truth)
    is_newer = layout.depth or layout.has_oblique_tof or curves or "bids" in exam
    values = {
        "format_version": DEPTH_VERSION if is_newer else PREPARED_VERSION,
        "scanner": keys,
        "image": asdict(source.grid),
        "input": terms | {key: value for key, value in stated.items() if value},
        "truth": "truth.nii.gz",
        "true_curves": curves and TRUE_CURVES,
        "rois": save_rois(folder, rois),
        "provenance": source.provenance()
        | ({_MADE_FROM: _description_digest(request)} if curves else {}),
    }
    write_text(folder / DATASET, dump({key: value for key, value in values.items() if value}))


def _factors(
    folder: Path,
    request: Request,
    source: Simulated,
    efficiencies: np.ndarray,
    placement: Placement,
    unit: str,
) -> dict[str, Any]:
    """Split the factors, in place, into an attenuation map, `efficiencies` and a calibration."""
    terms: dict[str, Any] = {}
    if request.config.input.simulation.attenuation:
        mu = source.attenuation_map()
        efficiencies /= survival(mu, replace(source.layout, tof=None), placement, [])
        write_image(folder / _MAP, mu)
        terms["attenuation_map"] = {"file": _MAP, "unit": mu.unit}
    if unit == BQ_PER_ML:
        terms["calibration"] = float(f"{1 / efficiencies.mean(dtype=float):.5g}")
        efficiencies *= terms["calibration"]
    else:
        terms["unit"] = unit
    return {"normalisation": save_array(folder, "normalisation", efficiencies)} | terms
