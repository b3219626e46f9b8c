"""Reads events as pairs of crystal numbers: from an array, a GATE file or a PETSIRD file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.datasets.events.frames import Times, covered, usual_silence
from sdprecon.errors import InputError, naming
from sdprecon.formats.gate import POSITIONS, Tree, open_trees
from sdprecon.formats.petsird.events import read_events
from sdprecon.formats.petsird.header import PetsirdHeader
from sdprecon.geometry.crystals import Crystals
from sdprecon.model.listmode.binning import BYTES_PER_EVENT, Coincidences
from sdprecon.projection.listmode.ray_projector import NO_TOF
from sdprecon.system.resources import require_memory

_PIECE = 2**18
_LONGEST_PS = 1e6
_FAR_MM = 20.0  # half the depth of a long crystal


class Listed(NamedTuple):
    """What a file of events holds. `times_s` is when they begin and end, if that is known."""

    prompts: Coincidences
    delayeds: Coincidences | None
    times_s: Times | None
    files: tuple[Path, ...]


def from_array(key: str, source: ArraySource, crystals: int, timed: bool) -> Listed:
    """Read rows of crystal 1, crystal 2 and a time in ps, which is needed only if `timed`."""
    if source.file is None or source.axes:
        raise InputError(f"input.{key}: expected a file with a row for each event, and no axes")
    with naming(key):
        stored = source.open()
    with naming(f"{key}: {stored.path}"):
        if len(stored.shape) != 2 or stored.shape[1] not in ((3,) if timed else (2, 3)):
            wanted = "crystal 1, crystal 2" + " and the time difference in ps" * timed
            raise InputError(f"shape {stored.shape}; expected a row of {wanted} for each event")
        events = checked_rows(stored.shape[0], timed)
        for start in range(0, stored.shape[0], _PIECE):
            rows = stored.read((slice(start, start + _PIECE), slice(None)))
            copy_rows(events, start, rows, crystals)
    return Listed(events, None, None, (stored.path, *stored.companions))


def checked_rows(count: int, timed: bool) -> Coincidences:
    """Make room for so many events, if there is the memory to work with them."""
    require_memory(BYTES_PER_EVENT * count, f"a list of {count:,} events")
    first, second = np.empty((2, count), np.int32)
    return Coincidences(first, second, np.empty(count * timed, np.float32))


def copy_rows(events: Coincidences, start: int, rows: np.ndarray, crystals: int) -> None:
    """Check some rows of an array of events, and copy them to their places from `start` on."""
    for column, out in enumerate(events[: 3 if len(events.tof_ps) else 2]):
        values = rows[:, column]
        if column < 2:
            good = (values >= 0) & (values < crystals) & (values == np.floor(values))
            cause = f"crystal {column + 1} is {{}}, but the table has crystals 0 to {crystals - 1}"
        else:
            good = np.abs(values.astype(float)) < _LONGEST_PS
            cause = "the time difference is {}, which is no number of ps below a microsecond"
        if not good.all():
            row = int(good.argmin())
            raise InputError(f"event {start + row} (counted from 0): {cause.format(values[row])}")
        out[start : start + len(rows)] = values


def from_petsird(
    header: PetsirdHeader, timed: bool, frame: Times | None, doubts: list[str]
) -> Listed:
    """Read the prompts and any delayeds of a PETSIRD file, or of one frame of it."""
    found = read_events(header, frame)
    doubts += found.doubts
    if frame:
        covered(frame, found.times_s, 0, header.path, doubts)
    require_memory(BYTES_PER_EVENT * len(found.prompts.first), f"the events of {header.path}")
    prompts = Coincidences(*found.prompts[: 2 + timed])
    delayeds = Coincidences(*found.delayeds[: 2 + timed]) if found.delayeds else None
    return Listed(prompts, delayeds, found.taken_s, (header.path,))


def from_root(
    source: ArraySource, crystals: Crystals, timed: bool, frame: Times | None, doubts: list[str]
) -> Listed:
    """Read GATE's coincidences, giving each photon to the crystal nearest to its position."""
    path = Path(str(source.file))
    with naming("events"), open_trees(path, source.variable or source.key) as (tree, delay_tree):
        if not tree.count:
            raise InputError(f"{path}: the tree {tree.name} holds no coincidences")
        prompts, times = _of_tree(tree, crystals, timed, frame, doubts)
        delayeds = None
        if delay_tree and delay_tree.count:
            delayeds = _of_tree(delay_tree, crystals, False, frame, [])[0]
        if frame and times:
            times = covered(frame, times, usual_silence(times, tree.count), path, doubts)
    return Listed(prompts, delayeds, times, (path,))


def _of_tree(
    tree: Tree, crystals: Crystals, timed: bool, frame: Times | None, doubts: list[str]
) -> tuple[Coincidences, Times | None]:
    from scipy.spatial import KDTree

    branches = tree.branches_for(frame is not None, timed)
    require_memory(BYTES_PER_EVENT * tree.count, f"the events of {tree.path}")
    nearest, parts, far = KDTree(crystals.centres), [], 0
    times: list[float] = []
    flat = np.array([1, 1, np.ptp(crystals.centres[:, 2]) > 0])  # one ring takes any z
    for start in range(0, tree.count, _PIECE):
        columns = tree.read(branches, start, start + _PIECE)
        ends = np.stack([columns[name] for name in POSITIONS], axis=1).reshape(-1, 2, 3)
        apart, numbers = nearest.query(ends * flat)
        near = apart.max(axis=1) < _FAR_MM + max(crystals.size_mm)
        time = columns.get("time1", np.zeros(len(ends)))
        # The nearer crystal is hit first.
        ps = (1e12 * (columns["time2"] - time)).astype(np.float32) if timed else NO_TOF
        chosen = near & (frame[0] <= time) & (time < frame[1]) if frame else near
        first, second = numbers.T.astype(np.int32)
        parts.append(Coincidences(first, second, ps).chosen(chosen))
        times, far = [*times, time.min(), time.max()], far + int((~near).sum())
    if far:
        doubts.append(
            f"{tree.path.name}: {far:,} of {tree.count:,} events have a photon far from every "
            "crystal, and are left out; is the table that of the simulated scanner?"
        )
    events = Coincidences(*map(np.concatenate, zip(*parts, strict=True)))
    return events, (float(min(times)), float(max(times))) if "time1" in branches else None
