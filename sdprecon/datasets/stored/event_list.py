"""Writes and reads the `event_list` of a dataset folder, which goes with its nearby cylinder."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.stored import EventListFiles
from sdprecon.errors import InputError, naming
from sdprecon.formats.arrays import open_npy
from sdprecon.geometry.crystals import Crystals, check_table_shape
from sdprecon.model.listmode.detection import ACROSS_SINES, NO_MODULES, TILT_SINES, Detection
from sdprecon.model.listmode.events import EVENT_TYPES, Events
from sdprecon.model.listmode.pair_kernels import Modules, Response
from sdprecon.model.measurement import Measurement

_MODULE_ARRAYS = tuple(f"module_{name}" for name in Modules._fields)
# Format version 3 stores two of the arrays under other names.
_STORED = {name: name for name in ("starts", *EVENT_TYPES)}
_STORED |= {"tof_offset_mm": "depth_mm", "tof_background": "timed_background"}
_NAMES: tuple[str, ...] = (
    *_STORED.values(),
    "crystals",
    "efficiencies",
    "attenuation",
    *_MODULE_ARRAYS,
)
_RESPONSE_ARRAYS = "response_kinds", "response_values"
_NAMES += _RESPONSE_ARRAYS
_FOLDER = "events"


def event_files() -> list[str]:
    """Give the names of all the files that a list may have, within its dataset's folder."""
    return [f"{_FOLDER}/{name}.npy" for name in _NAMES]


def write_events(events: Events, save: Callable[[str, np.ndarray], str]) -> dict[str, Any]:
    """Store the arrays with `save(name, array)`, and return the `event_list` section."""
    detection, crystals = events.detection, events.detection.crystals
    arrays = {_STORED[name]: array for name, array in events.arrays().items()} | {
        "crystals": np.hstack([crystals.centres, crystals.normals]),
        "efficiencies": detection.efficiencies,
    }
    section = {
        "crystal_mm": list(crystals.size_mm),
        "field_radius_mm": crystals.field_radius_mm,
        "scale": detection.scale,
        "geometric": detection.geometric,
    }
    if math.isfinite(crystals.axial_difference_mm):
        section["max_axial_difference_mm"] = crystals.axial_difference_mm
    if detection.attenuation:
        section["attenuation_grid"] = asdict(detection.attenuation[0])
        arrays["attenuation"] = detection.attenuation[1]
    if len(detection.modules.module):
        arrays |= dict(zip(_MODULE_ARRAYS, detection.modules, strict=True))
    if len(detection.response.kinds):
        arrays |= dict(zip(_RESPONSE_ARRAYS, detection.response, strict=True))
    return section | {"files": {name: save(f"{_FOLDER}/{name}", a) for name, a in arrays.items()}}


def with_events(data: Measurement, section: EventListFiles) -> Measurement:
    """Give the cylinder's measurement with its stored events. Every index is checked."""
    with naming("event_list"):
        if unknown := section.files.keys() - _NAMES:
            raise InputError(f"files: {min(unknown)} is not one of {', '.join(_NAMES)}")
        if data.layout.bin_size_mm is None:
            raise InputError("needs a scanner with bin_size_mm")
        detection, layout = _detection(section), data.layout
        read = _Reader(section.files)
        starts = read("starts", np.int64, (layout.views * layout.bins + 1,))
        if starts[0] != 0 or (np.diff(starts) < 0).any():
            raise InputError(f"{section.files['starts']}: must rise from 0")
        count = int(starts[-1])
        if data.tof and not np.array_equal(data.tof.bins.starts, starts):
            raise InputError("its events are not those of tof_list")
        limits = dict.fromkeys(("first", "second"), len(detection.crystals))
        limits["plane"] = layout.planes
        arrays = {
            name: read(
                _STORED[name], kind, (count if data.tof or not name.startswith("tof_") else 0,),
                limits.get(name), signed=name == "tof_offset_mm",
            )
            for name, kind in EVENT_TYPES.items()
        }  # fmt: skip
    events = Events(detection, starts, **arrays)
    return replace(data, layout=replace(layout, crystals=detection.crystals), events=events)


def _detection(section: EventListFiles) -> Detection:
    read = _Reader(section.files)
    check_table_shape(shape := read.shape("crystals"))
    table = read("crystals", np.float32, (shape[0], 6), 1e7, signed=True)
    crystals = Crystals(
        table[:, :3].copy(), table[:, 3:].copy(), section.crystal_mm, section.field_radius_mm,
        section.max_axial_difference_mm or math.inf,
    )  # fmt: skip
    attenuation = None
    if section.attenuation_grid:
        grid = section.attenuation_grid.grid()
        attenuation = grid, read("attenuation", np.float32, grid.shape)
    modules = _modules(read, len(table)) if _MODULE_ARRAYS[0] in section.files else NO_MODULES
    efficiencies = read("efficiencies", np.float32, (len(table),))
    detection = Detection(
        crystals, efficiencies, attenuation, section.scale, modules, section.geometric
    )
    if _RESPONSE_ARRAYS[0] not in section.files:
        return detection
    shape = (*read.shape("response_values"), 0)[0], len(ACROSS_SINES), len(TILT_SINES)
    values = read("response_values", np.float32, shape)
    kinds = read("response_kinds", np.int32, (len(table),), shape[0] or -1)
    return replace(detection, response=Response(kinds, values))


def _modules(read: _Reader, crystals: int) -> Modules:
    count = (*read.shape("module_offset"), 0)[0]
    module = read("module_module", np.int32, (crystals,), count)
    within = read("module_within", np.int32, (crystals,), crystals)
    offset = read("module_offset", np.int64, (count, count), 2**40, signed=True)
    strides = read("module_strides", np.int32, (count, count, 2))
    values = read("module_values", np.float32, (*read.shape("module_values"), 0)[:1])
    last = np.zeros(count, np.int64)
    np.maximum.at(last, module, within)
    ends = offset + last[:, None] * strides[..., 0] + last * strides[..., 1]
    if (ends[offset >= 0] >= len(values)).any():
        raise InputError("the tables of the modules reach beyond module_values")
    return Modules(module, within, offset, strides, values)


class _Reader:
    """Reads the named arrays, each only if it has the expected shape."""

    def __init__(self, files: dict[str, Path]) -> None:
        self._files = files

    def shape(self, name: str) -> tuple[int, ...]:
        if name not in self._files:
            raise InputError(f"files: {name} is missing")
        return open_npy(self._files[name]).shape

    def __call__(
        self, name: str, kind: Any, shape: tuple[int, ...], below: float | None = None,
        signed: bool = False,
    ) -> np.ndarray:  # fmt: skip
        if (found := self.shape(name)) != shape:
            raise InputError(f"{self._files[name]}: has shape {found}, not {shape}")
        values, below = open_npy(self._files[name]).read(), below or 1e30
        if values.dtype != kind:
            raise InputError(f"{self._files[name]}: holds {values.dtype}, not {np.dtype(kind)}")
        low, high = float(values.min(initial=0)), float(values.max(initial=0))
        if not ((low > -below if signed else low >= 0) and high < below):
            raise InputError(
                f"{self._files[name]}: its values, {low:g} to {high:g}, are out of range"
            )
        return np.require(values, requirements=["C", "W"])
