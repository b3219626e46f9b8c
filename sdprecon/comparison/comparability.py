"""This module judges whether two runs minimised the same function."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.comparison.subjects import unchanged_data
from sdprecon.datasets.sources import read_layout
from sdprecon.errors import InputError
from sdprecon.runs.folder import Run, open_run
from sdprecon.runs.problem.resolved_prior import FIRST_DERIVATION, derivation_of

_DESCRIPTIONS = (".yaml", ".yml", ".hs")
_ROUNDING = 1e-5  # a derived epsilon depends on the order in which subsets were summed


def objective_differences(first: Run, second: Run) -> list[str]:
    """Return the parts of the objective in which two runs differ, such as "data" or "beta".

    The values of their objectives can be compared only if the list is empty.
    """
    beds = [_beds(run) for run in (first, second)]
    if len(beds[0]) != len(beds[1]):
        return ["bed positions"]
    found = []
    for pair in zip(*beds, strict=True):
        ours, theirs = (_parts(bed.record) for bed in pair)
        found += [name for name in ours if name in theirs and not _same(ours[name], theirs[name])]
        if "data" not in found and _described_otherwise(*pair):
            found.append("scanner")
    return list(dict.fromkeys(found))


def model_numbers(runs: Sequence[Run]) -> list[int]:
    """Return a number for each run, from 1, which is the same where the objectives are the same."""
    numbers: list[int] = []
    for n, run in enumerate(runs):
        models = {numbers[m] for m in range(n)}
        others = {numbers[m] for m in range(n) if objective_differences(runs[m], run)}
        numbers.append(min(models - others, default=len(models) + 1))
    return numbers


def _described_otherwise(first: Run, second: Run) -> bool:
    """Whether the same arrays were taken for other lines, which a record does not say itself."""
    ours, theirs = first.record["inputs"], second.record["inputs"]
    descriptions = [name for name in ours if name.lower().endswith(_DESCRIPTIONS)]
    if any(theirs.get(name, ours[name]) != ours[name] for name in descriptions):
        return True  # it was edited in between, and what it said before is lost
    if ours == theirs or not ((one := unchanged_data(first)) and (other := unchanged_data(second))):
        return False
    try:
        lines = _lines(one), _lines(other)
    except InputError:
        return False
    return lines[0].shape != lines[1].shape or not np.allclose(*lines, _ROUNDING, 1e-6)


def _lines(data: Path) -> np.ndarray:
    layout, _, voxel_units = read_layout(data)
    timing = astuple(layout.tof) if layout.tof else ()
    places = layout.radial_mm(), layout.angles(), layout.axial_mm(), layout.strip_mm()
    return np.hstack([*places, layout.scanner.radius_mm, voxel_units, *timing]).astype(float)


def _beds(run: Run) -> list[Run]:
    return [open_run(run.folder / name) for name in run.record.get("beds", ())] or [run]


def _parts(record: dict[str, Any]) -> dict[str, Any]:
    config, prior = record["config"], record["prior"]

    def content(setting: str | None) -> str | None:
        return record["inputs"].get(setting, setting)

    parts = {
        "data": record["data"],
        "grid": record["grid"],
        "PSF": config["model"]["psf_fwhm_mm"],
        "crystal depth": record.get("crystal_depth"),
        "support": content(config["model"]["support"]),
        "use of TOF": record["stages"][-1]["tof"],
        "beta": prior["beta"],
    }
    if "scanner" in config and "data" not in config["input"]:
        parts["scanner"] = config["scanner"]
    if prior["beta"]:
        kappa = content(config["prior"].get("kappa")) if prior["kappa"] else "none"
        parts["kappa"] = [kappa, kappa == "computed" and _kappa_recipe(record)]
        parts |= {name: prior[name] for name in ("gamma", "epsilon", "convention")}
    return parts


def _kappa_recipe(record: dict[str, Any]) -> list[Any]:
    """All that a computed kappa depends on, beyond the data and the model."""
    derivation, first = derivation_of(record), record["stages"][0]
    return [derivation, derivation == FIRST_DERIVATION and (first["subsets"], first["tof"])]


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=_ROUNDING)
    return ours == theirs
