"""Fits a normalisation to a scan, says what it found, and writes its folder."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.known_source import UniformSource
from sdprecon.config.request import Request
from sdprecon.config.scanner import ScannerSection
from sdprecon.config.schema import Config
from sdprecon.corrections.detector.described import described_detection
from sdprecon.corrections.detector.fitting import ROUNDS, Fit, fit_detection
from sdprecon.corrections.detector.rings import ring_crystals
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.named_files import input_files, named_files
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError, naming
from sdprecon.evaluation.normalisation_picture import normalisation_png
from sdprecon.formats.folders import PREVIEW, refuse_other_kinds
from sdprecon.formats.normalisation import FILES, is_normalisation, write_normalisation
from sdprecon.model.listmode.detection import ACROSS_SINES, TILT_SINES, Detection
from sdprecon.normalising.source import exposure_of, known_source, parsed_activity
from sdprecon.system.atomic import write_bytes
from sdprecon.system.destination import Inputs, Kind, Output
from sdprecon.system.locks import claimed
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads
from sdprecon.version import __version__

_OWN_EFFICIENCIES = "factors", "normalisation_correction", "additive", "calibration"
_FEW_COUNTS = 4  # a crystal that expects fewer has the efficiency of its peers
_UNSEEN = 1e-4  # of the counts, at angles that the source is not said to cover
_LISTED = 20
_log = logging.getLogger(__name__)


def normalise(
    request: Request,
    activity: Path | str | dict,
    folder: Path | None = None,
    *,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Fit the efficiencies to the request's scan of `activity`, and write them to `folder`.

    The folder is normalisations/NAME by default, and only `force` replaces one that is there.
    The result is the `folder`, with what its record holds.
    """
    threads, given = choose_threads(threads), parsed_activity(activity)
    folder, source = folder or Path("normalisations") / request.name, Source(request, threads)
    (selection, *others) = source.selections()
    config = source.description(selection.bed)
    if source.simulated or others or config.event_list or config.tof_list:
        raise request.error("input", "normalise needs the raw counts or events of one bed position")
    for key in _OWN_EFFICIENCIES:
        if getattr(config.input, key) is not None:
            raise request.error(f"input.{key}", "normalise finds the efficiencies and the scale")
    inputs = input_files([request]) + (named_files(given) if isinstance(given, Path) else [])
    with claimed(folder):
        refuse_other_kinds(folder, "normalisation")
        output = Output(folder, Kind("normalisation"), Inputs(inputs))
        output.reserve([*FILES, PREVIEW])
        if is_normalisation(folder) and not force:
            raise InputError(
                f"{folder}: holds a normalisation; --force replaces it, --out names another folder"
            )
        with naming(config.origin or request.document.name):
            fit, facts = _fitted(config, selection.frame_s, given, threads)
        for doubt in facts["doubts"]:
            _log.warning(doubt)
        with output.together():
            write_bytes(folder / PREVIEW, normalisation_png(fit, request.name))
            write_normalisation(folder, fit.detection, facts)
    return {"folder": str(folder), "scale": fit.detection.scale, **facts}


def _fitted(
    config: Config, frame_s: Any, given: Path | UniformSource, threads: int
) -> tuple[Fit, dict[str, Any]]:
    scanner, scatters = config.scanner or ScannerSection(), config.input.scatter == "estimate"
    plain = config.with_input(
        normalisation="geometric",
        scatter=None if scatters else config.input.scatter,
        branching_fraction=None,
    )
    if config.input.events:  # the efficiencies do not depend on TOF
        plain = plain.model_copy(update={"scanner": scanner.model_copy(update={"tof": False})})
    scan = Scan(plain, threads)
    if not scan.geometry.layout.crystals:
        with naming("scanner: normalise"):
            ring_crystals(scan.geometry.layout)
    dataset = scan.dataset(frame_s, keep_terms=True)
    source = known_source(
        given, dataset, config.input.branching_fraction or scan.branching_fraction
    )
    idle = ["no attenuation is modelled"] * isinstance(given, UniformSource)
    idle += ["so the image has no unit"]
    idle += ["column is not used"] * bool(scanner.tof)
    doubts = [doubt for doubt in dataset.doubts if not any(words in doubt for words in idle)]
    if source.mu and dataset.attenuation is None and config.input.scatter is None:
        scatters = dataset.energy is not None  # the water that was asked for scatters too
    if scatters and not (source.mu and dataset.energy):
        raise InputError("input.scatter: estimate needs input.attenuation_map and scanner.energy")
    if source.mu and source.mu.data.any() and not scatters and config.input.scatter is None:
        doubts.append(
            "the source attenuates, but its scatter is not modelled, so images will read low; give "
            "scanner.energy and input.scatter: estimate"
        )
    start = _start(scan, dataset)
    exposure, of_source = exposure_of(dataset, source, start, scatters, threads)
    with progress_bar("normalisation", ROUNDS) as advance:
        fit = fit_detection(start, exposure, advance)
    facts = _facts(fit, start) | of_source
    return fit, facts | {
        "branching_fraction": source.branching,
        "reverse_z": scanner.reverse_z,
        "energy": dataset.energy and asdict(dataset.energy),
        "doubts": doubts + _doubts(facts, dataset),
        "sdprecon": __version__,
        "files": [str(file) for file in dataset.files],
    }


def _start(scan: Scan, dataset: Dataset) -> Detection:
    """The described detector, with a table's limits of coincidence as its delayeds show them."""
    layout, gaps = dataset.measurement.layout, scan.geometry.gaps
    if events := dataset.measurement.events:
        return described_detection(layout, events.detection.crystals)
    start = described_detection(layout, scan.scanner.grouped(ring_crystals(layout)))
    if gaps is None:
        return start
    return replace(start, efficiencies=gaps.live(layout.scanner).ravel().astype(np.float32))


def _facts(fit: Fit, start: Detection) -> dict[str, Any]:
    efficiencies, counts = fit.detection.efficiencies, fit.counts
    live, angles = efficiencies > 0, counts.angles.sum(axis=0)

    def steepest_deg(sines: np.ndarray, weights: np.ndarray) -> float:
        order = np.argsort(-np.abs(sines))
        last = np.searchsorted(np.cumsum(weights[order]), _UNSEEN * weights.sum())
        return round(float(np.degrees(np.arcsin(abs(sines[order[last]])))))

    return {
        "crystals": int(np.count_nonzero(start.efficiencies)),
        "counts": round(counts.crystals.sum() / 2),
        "spread": float(efficiencies[live].std()),
        "block": list(fit.crystals.block),
        "dead_crystals": np.flatnonzero(fit.dead).tolist(),
        "unmeasured_crystals": np.flatnonzero(live & (counts.crystals < _FEW_COUNTS)).tolist(),
        "measured_to_deg": {
            "across": steepest_deg(ACROSS_SINES, angles.sum(axis=1)),
            "along": steepest_deg(TILT_SINES, angles.sum(axis=0)),
        },
    }


def _doubts(facts: dict[str, Any], dataset: Dataset) -> list[str]:
    layout, doubts = dataset.measurement.layout, []
    findings = {
        "dead_crystals": "counted next to nothing, and are taken as dead",
        "unmeasured_crystals": "see too little of the source, and take their peers' efficiency",
    }
    for key, finding in findings.items():
        if numbers := facts[key]:
            more = f", and {len(numbers) - _LISTED:,} more" if len(numbers) > _LISTED else ""
            named = ", ".join(map(str, numbers[:_LISTED]))
            doubts.append(f"crystals that {finding}: {named}{more} (counted from 0)")
    reach_mm, field_mm = facts["source_radius_mm"], layout.field_radius_mm()
    if reach_mm < 0.9 * field_mm:
        doubts.append(
            f"the source gave no information on lines further than {reach_mm:.0f} mm from the "
            f"axis, and the field reaches {field_mm:.0f} mm; their efficiencies are extrapolated"
        )
    return doubts
