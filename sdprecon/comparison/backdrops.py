"""This module finds what the report draws with a run's image: its attenuation map and its beds.

A run does not store its map, which would cost every run time for the sake of a few reports. The map
is read again from the run's input, or for a built-in phantom it is drawn again.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from sdprecon.comparison.subjects import placement_of, recorded_input, unchanged, unchanged_data
from sdprecon.config.attenuation_map import AttenuationMap
from sdprecon.config.document import read_yaml
from sdprecon.corrections.attenuation import has_placeholder_affine
from sdprecon.datasets.description import beds_of, described
from sdprecon.datasets.terms.attenuation_map import read_map
from sdprecon.errors import InputError
from sdprecon.evaluation.report import ReportEntry
from sdprecon.formats.folders import DATASET, IMAGE
from sdprecon.formats.images import image_files, image_format, read_image_grid
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.runs.folder import Run, open_run
from sdprecon.simulation.phantoms import NAMES, make_phantom

_log = logging.getLogger(__name__)


class Backdrops:
    """Adds maps and beds to the report's entries. Runs of the same input share one reading."""

    def __init__(self) -> None:
        self._maps: dict[str, list[Image]] = {}

    def added(self, entry: ReportEntry, home: Run | None) -> ReportEntry:
        """Return the entry with the maps of the run `home`, and its beds if it is that run."""
        if home is None:
            return entry
        beds = [home.folder / name for name in home.record.get("beds", ())]
        record, config = home.record, home.record["config"]
        key = json.dumps([record["inputs"], config["input"], config["image"], record.get("grid")])
        try:
            grids = [read_image_grid(bed / IMAGE) for bed in beds] if entry.provenance else []
            entry = replace(entry, beds=grids)
            if key not in self._maps:
                self._maps[key] = []
                found = map(attenuation_of, map(open_run, beds) if beds else [home])
                self._maps[key] = list(filter(None, found))
        except InputError as error:
            _log.warning(f"{entry.name} is shown without its attenuation map: {error}")
        return replace(entry, attenuation=self._maps.get(key, ()))


def attenuation_of(run: Run) -> Image | None:
    """Return the attenuation map of a run of one bed position, in 1/mm, or None if it had none.

    The result is None too if the run's data is gone or has changed. A map that can no longer be
    read, or that has changed, raises `InputError`.
    """
    given = recorded_input(run.record["config"], run.record["inputs"])
    if given.keys() & {"counts", "events", "phantom"} and "data" not in given:
        return _from_input(given, run, checked=True)
    data = unchanged_data(run)
    return _from_data(data, run, checked=True) if data else None


def _from_data(path: Path, run: Run, checked: bool) -> Image | None:
    if source := described(path).input.attenuation_map:
        return _read(source, run, checked)
    file = path / DATASET if path.is_dir() else path
    if file.suffix.lower() not in (".yaml", ".yml", ".json") or not file.is_file():
        return None
    # A simulated or prepared dataset has its map only as factors, but it says where that came from.
    made = read_yaml(file).values.get("provenance", {})
    match made:
        case {"sdprecon": _, "simulation": dict()}:
            return _from_input(made, run, checked=False)
        case {"prepared": {"input": {"data": str(data)}, "files": list(used)}}:
            beds = [bed for bed in map(described, beds_of(Path(data))) if str(bed.origin) in used]
            source = beds[0].input.attenuation_map if beds else None
            return _read(source, run, checked=False) if source else None
        case {"prepared": {"input": dict(given)}}:
            return _from_input(recorded_input({"input": given}), run, checked=False)
    return None


def _from_input(given: Mapping[str, Any], run: Run, checked: bool) -> Image | None:
    """`given` has the keys of an `input` section. `checked` says that the run read its files."""
    if source := given.get("attenuation_map"):
        try:
            stated = AttenuationMap.model_validate(source)
        except ValidationError as error:
            raise InputError(f"{source}: {error.errors()[0]['msg']}") from None
        return _read(stated, run, checked)
    simulation = given.get("simulation")
    if given.get("phantom") not in NAMES or not isinstance(simulation, dict):
        return None
    if not simulation.get("attenuation", True):
        return None
    # A built-in phantom lies head first and supine, with its origin at the origin of RAS.
    grid = read_image_grid(run.folder / IMAGE).upright().grid(Placement())
    values = make_phantom(given["phantom"], grid).attenuation_per_mm
    return Image(values, Placement().affine(grid), "1/mm")


def _read(source: AttenuationMap, run: Run, checked: bool) -> Image:
    """The map as the run placed it."""
    placement = placement_of(run) or Placement()
    image = read_map(source, placement, [])
    if checked and not all(unchanged(run, file) for file in image_files(source.file)):
        raise InputError(f"{source.file} has changed since the run was made")
    grid = read_image_grid(run.folder / IMAGE).upright().grid(placement)
    bare = image_format(source.file) != "DICOM" and has_placeholder_affine(image)
    if bare and image.data.shape == grid.shape and grid.voxel_mm[:2] != (1, 1):
        return replace(image, affine=placement.affine(grid))
    if grid.shape[2] == 1 and image.turned_like(np.eye(4)).data.shape[2] == 1:
        affine = image.affine.copy()  # one slice is used wherever it lies along the axis
        affine[2, 3] += placement.affine(grid)[2, 3] - image.centre_ras_mm[2]
        return replace(image, affine=affine)
    return image
