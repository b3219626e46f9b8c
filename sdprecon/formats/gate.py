"""Reads the coincidences in a ROOT file of GATE 9, in pieces. This needs the optional uproot."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, import_extra, quoted, reading, suggestion

POSITIONS = tuple(f"globalPos{axis}{photon}" for photon in "12" for axis in "XYZ")
_PROMPTS = "Coincidences"
_KIND = "a ROOT file"


@dataclass(frozen=True)
class Tree:
    """A table with a row for each of `count` coincidences. Positions are in mm, and times in s."""

    path: Path
    name: str
    count: int
    branches: frozenset[str]
    table: Any

    def require(self, branches: tuple[str, ...], purpose: str) -> None:
        """Refuse a tree that lacks any of the branches that `purpose` needs."""
        if missing := [name for name in branches if name not in self.branches]:
            raise InputError(
                f"{self.path}: the tree {self.name} has no {', '.join(missing)}, which {purpose}"
            )

    def branches_for(self, framed: bool, tof: bool) -> tuple[str, ...]:
        """Give the branches to read, and refuse a tree that lacks what a frame or TOF needs."""
        self.require(POSITIONS, "place the events")
        if framed:
            self.require(("time1",), "frame_s needs")
        if tof:
            self.require(("time1", "time2"), "scanner.tof needs")
            return *POSITIONS, "time1", "time2"
        return (*POSITIONS, "time1") if "time1" in self.branches else POSITIONS

    def read(self, branches: tuple[str, ...], start: int, stop: int) -> dict[str, np.ndarray]:
        """Read some rows of each branch, as float64. Values that are not finite are refused."""
        stop = min(stop, self.count)
        with reading(self.path, _KIND), np.errstate(invalid="ignore"):
            found = self.table.arrays(
                list(branches), entry_start=start, entry_stop=stop, library="np"
            )
            columns = {name: np.asarray(found[name], float) for name in branches}
        for name, values in columns.items():
            if values.shape != (stop - start,) or not np.abs(values).max() < 1e30:
                raise InputError(
                    f"{self.path}: {self.name}/{name} does not hold one finite number for each row"
                )
        return columns


def is_root(path: Path) -> bool:
    """Tell whether a file is named as a ROOT file."""
    return path.suffix.lower() == ".root"


@contextmanager
def open_trees(path: Path, name: str | None) -> Iterator[tuple[Tree, Tree | None]]:
    """Open the tree of prompts, and the tree of delayeds if there is one.

    The prompts are in the tree `name`, or else in Coincidences, or else in the only other tree of
    coincidences. The delayeds are in the one that has "delay" in its name. A file that has only
    that tree gives it as both.
    """
    uproot = import_extra("uproot", "gate", path)
    with reading(path, _KIND):
        stream = path.open("rb")
    with stream:
        with reading(path, _KIND):
            # As a stream, so that no name is taken for an address or for a path inside the file.
            file, trees = uproot.open(stream, array_cache=None), {}
            for key, kind in file.classnames(cycle=False).items():
                if kind in ("TTree", "ROOT::RNTuple"):
                    table = file[key]
                    trees[key] = Tree(path, key, table.num_entries, frozenset(table.keys()), table)
        pairs = [key for key, tree in trees.items() if POSITIONS[-1] in tree.branches]
        delays = [key for key in pairs if "delay" in key.lower() and key != name]
        others = [key for key in pairs if key not in delays]
        only = others or delays
        name = name or (only[0] if len(only) == 1 else _PROMPTS)
        if name not in trees:
            raise InputError(
                f"{path}: holds {', '.join(list(trees)[:20]) or 'no trees'}, not {quoted(name)}"
                + (suggestion(name, trees) or "; `variable` names the tree of coincidences")
            )
        if len(delays) > 1:
            raise InputError(f"{path}: has several trees of delayeds: {', '.join(delays[:20])}")
        yield trees[name], trees[delays[0]] if delays else None
