"""What a case is, and what it is given."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from logging import WARNING, disable
from pathlib import Path
from typing import Any

Settings = dict[str, Any]
"""Dotted config keys with their values, as `--set` takes them."""

Row = dict[str, float | bool | str]
"""One row of a case's table, by the columns' headings. The first column names the row."""

Rows = Iterator[Row]

THREADS = 2
DATA, EARLIER, STIR, PARALLELPROJ = "SDPRECON_TEST_DATA", "--earlier", "--stir", "--parallelproj"


@dataclass(frozen=True)
class Case:
    """A function that yields the rows of one table."""

    name: str
    rows: Callable[[Bench], Rows]
    seconds: int
    """Roughly what the full size costs on two cores."""
    timed: bool = False
    """Whether its figures hold times, and so need a quiet machine."""
    needs: tuple[str, ...] = ()


@dataclass(frozen=True)
class Bench:
    """The size, the folders and the rivals of one run."""

    quick: bool
    folder: Path
    """Empty when a case begins, and deleted when it ends."""
    shared: Path
    """For the scans that several cases of this run use."""
    kept: Path
    """For what may outlast the run: the earlier release's compiled kernels."""
    data: Path | None = None
    earlier: Path | None = None
    stir: Path | None = None
    parallelproj: Path | None = None
    missed: list[str] = field(default_factory=list)

    def size[T](self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def lacks(self, case: Case) -> list[str]:
        """The quick size runs without the rivals, unless they are given."""
        rivals = {EARLIER: self.earlier, STIR: self.stir, PARALLELPROJ: self.parallelproj}
        given = {DATA: self.data} | {flag: path or self.quick for flag, path in rivals.items()}
        return [need for need in case.needs if not given[need]]

    def check(self, met: bool, claim: str) -> None:
        """Note a claim that must hold at any size. A miss is recorded, and fails the run."""
        if not met:
            self.missed.append(claim)

    def goal(self, met: bool, claim: str) -> None:
        """Note a claim that must hold at the full size."""
        self.check(met or self.quick, claim)

    def map[T](self, work: Callable[[Any], T], items: Iterable[Any]) -> Sequence[T]:
        """Share untimed work of one thread among as many processes as there are threads."""
        if self.quick:
            # The work must be fit to be sent to a process, but starting one takes too long.
            work, items = pickle.loads(pickle.dumps((work, list(items))))
            return [work(item) for item in items]
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(THREADS, context, disable, (WARNING,)) as pool:
            return list(pool.map(work, items))
