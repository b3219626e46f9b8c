"""Reads the trees in a ROOT file of GATE 9 or 10, in pieces. This needs the optional uproot."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdprecon.errors import InputError, import_extra, reading

_KIND = "a ROOT file"


class Spelling(NamedTuple):
    """A tree's names for its photons' positions in mm, their times, and a single's MeV."""

    positions: tuple[str, ...]
    times: tuple[str, ...]
    ticks_per_s: float
    energy: str | None = None


def _names(pattern: str, photons: Sequence[str] = "12") -> tuple[str, ...]:
    return tuple(pattern.format(axis=axis, photon=photon) for photon in photons for axis in "XYZ")


_GLOBAL_TIMES = "GlobalTime1", "GlobalTime2"
# GATE 10's sorter actor and its offline sorter put the photon's number in different places.
_SPELLINGS = (
    Spelling(_names("globalPos{axis}{photon}"), ("time1", "time2"), 1.0),
    Spelling(_names("PostPosition{photon}_{axis}"), _GLOBAL_TIMES, 1e9),
    Spelling(_names("PostPosition_{axis}{photon}"), _GLOBAL_TIMES, 1e9),
    Spelling(_names("globalPos{axis}", [""]), ("time",), 1.0, "energy"),
    Spelling(_names("PostPosition_{axis}", [""]), ("GlobalTime",), 1e9, "TotalEnergyDeposit"),
)


@dataclass(frozen=True)
class Tree:
    """A table with `count` rows, which may be coincidences or singles."""

    path: Path
    name: str
    count: int
    branches: frozenset[str]
    table: Any

    @cached_property
    def _nearest_spelling(self) -> Spelling | None:
        best = max(_SPELLINGS, key=lambda each: len(self.branches.intersection(each.positions)))
        return None if self.branches.isdisjoint(best.positions) else best

    @property
    def photons(self) -> int:
        """The photons in a row: 2 for coincidences, 1 for singles, and 0 for any other tree."""
        return len(self._nearest_spelling.times) if self._nearest_spelling else 0

    def spelling(self) -> Spelling:
        """Give the names of its branches, and refuse a tree that cannot place its photons."""
        if (found := self._nearest_spelling) is None:
            *others, last = (each.positions[0] for each in _SPELLINGS)
            raise InputError(
                f"{self.path}: the tree {self.name} has none of the positions that GATE 9 or 10 "
                f"writes, such as {', '.join(others)} or {last}"
            )
        self.require(found.positions, "place the events")
        return found

    def require(self, branches: Sequence[str], purpose: str) -> None:
        """Refuse a tree that lacks any of the branches that `purpose` needs."""
        if missing := [name for name in branches if name not in self.branches]:
            raise InputError(
                f"{self.path}: the tree {self.name} has no {', '.join(missing)}, which {purpose}"
            )

    def read(self, branches: Sequence[str], start: int, stop: int) -> list[np.ndarray]:
        """Read some rows of each branch, in its own type. Every value must be finite."""
        stop = min(stop, self.count)
        with reading(self.path, _KIND):
            found = self.table.arrays(
                list(branches), entry_start=start, entry_stop=stop, library="np"
            )
            columns = [np.asarray(found[name]) for name in branches]
        for name, values in zip(branches, columns, strict=True):
            numbers = values.shape == (stop - start,) and values.dtype.kind in "fiu"
            with np.errstate(invalid="ignore"):
                if not (numbers and -1e30 < float(values.min()) <= float(values.max()) < 1e30):
                    raise InputError(
                        f"{self.path}: {self.name}/{name} does not hold one finite number for each "
                        "row"
                    )
        return columns

    def time_step_ps(self, times: np.ndarray) -> float:
        """Give the step to which a branch's number type has rounded the latest of its times."""
        step = np.spacing(np.abs(times).max()) if times.dtype.kind == "f" else 1
        return float(step) * 1e12 / self.spelling().ticks_per_s


def is_root(path: Path) -> bool:
    """Tell whether a file is named as a ROOT file."""
    return path.suffix.lower() == ".root"


@contextmanager
def open_trees(path: Path) -> Iterator[dict[str, Tree]]:
    """Open all the trees of a file, by their names."""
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
                    count = int(table.num_entries)  # Geant4 stores it as a float
                    trees[key] = Tree(path, key, count, frozenset(table.keys()), table)
        yield trees
