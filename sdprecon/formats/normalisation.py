"""The folder that `sdprecon normalise` writes: the fitted efficiencies, and their crystals."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdprecon.errors import InputError, naming, reading
from sdprecon.formats.arrays import open_npy
from sdprecon.formats.folders import NORMALISATION as RECORD
from sdprecon.formats.text import read_text
from sdprecon.geometry.crystals import MOST_CRYSTALS
from sdprecon.model.listmode.detection import ACROSS_SINES, TILT_SINES, Detection
from sdprecon.model.listmode.pair_kernels import Response
from sdprecon.system.atomic import replacing, write_text

FORMAT_VERSION = 1
FILES = "centres.npy", "efficiencies.npy", "kinds.npy", "response.npy", RECORD
_MOST_KINDS = 4096


class Normalisation(NamedTuple):
    """The parts of a `Detection`, and the `record` of how they were found."""

    centres: np.ndarray
    crystal_mm: tuple[float, float]
    efficiencies: np.ndarray
    response: Response
    scale: float
    record: dict[str, Any]


def is_normalisation(path: Path) -> bool:
    """Tell whether a path is such a folder."""
    return (path / RECORD).is_file()


def write_normalisation(folder: Path, detection: Detection, facts: dict[str, Any]) -> None:
    """Write the arrays, and last of all the record."""
    arrays = detection.crystals.centres, detection.efficiencies, *detection.response
    for name, array in zip(FILES, arrays, strict=False):
        with replacing(folder / name) as stream:
            np.save(stream, array)
    own = {"scale": detection.scale, "crystal_mm": list(detection.crystals.size_mm)}
    record = {"format_version": FORMAT_VERSION, **own, **facts}
    write_text(folder / RECORD, json.dumps(record, indent=2) + "\n")


def read_normalisation(folder: Path) -> Normalisation:
    """Read the folder, and check every shape and index: the kernels check none."""
    with naming(folder / RECORD), reading(folder / RECORD, "a normalisation's record"):
        record = json.loads(read_text(folder / RECORD, 2**26))
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(f"format version {version} is newer than this sdprecon reads")
        scale, (across, along) = float(record["scale"]), map(float, record["crystal_mm"])
        if not all(0 < value < 1e30 for value in (scale, across, along)):
            raise InputError("its scale and its crystals' size must be positive")
    count, kinds = ((*open_npy(folder / name).shape, 0)[0] for name in (FILES[0], FILES[3]))
    if count > MOST_CRYSTALS or kinds > _MOST_KINDS:
        raise InputError(f"{folder}: has over {MOST_CRYSTALS:,} crystals, or {_MOST_KINDS:,} kinds")

    def array(
        name: str, dtype: type, shape: tuple[int, ...], low: float, high: float
    ) -> np.ndarray:
        stored = open_npy(folder / name)
        values = stored.read() if stored.shape == shape else None
        if values is None or values.dtype != dtype or not values.size:
            raise InputError(f"{stored.path}: expected {np.dtype(dtype)} of shape {shape}")
        if not (values.min() >= low and values.max() < high):
            raise InputError(
                f"{stored.path}: its values must be at least {low:g} and below {high:g}"
            )
        return np.require(values, requirements=["C", "W"])

    response = Response(
        array("kinds.npy", np.int32, (count,), 0, kinds),
        array("response.npy", np.float32, (kinds, len(ACROSS_SINES), len(TILT_SINES)), 0, 1e6),
    )
    centres = array("centres.npy", np.float32, (count, 3), -1e7, 1e7)
    efficiencies = array("efficiencies.npy", np.float32, (count,), 0, 1e6)
    return Normalisation(centres, (across, along), efficiencies, response, scale, record)
