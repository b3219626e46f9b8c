"""This module judges from their records whether two runs minimised the same function."""

import math
from typing import Any

from sdprecon.runs.folder import Run, open_run
from sdprecon.runs.problem.derived import FIRST_DERIVATION, derivation_of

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
    return list(dict.fromkeys(found))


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
