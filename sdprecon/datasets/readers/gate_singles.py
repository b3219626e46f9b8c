"""Reads the singles of one or several GATE files, and sorts them as one list."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.datasets.events.chunks import CHUNK, EventChunk
from sdprecon.datasets.events.singles import coincidences, in_time_order
from sdprecon.datasets.readers.base import Wanted
from sdprecon.errors import InputError, naming
from sdprecon.formats.gate import Tree, open_trees

_STEPS_PER_WINDOW = 10  # with fewer, the prompt and the delayed window differ in length
_ROUNDING_KEV = 1e-3  # of an energy in float32


class _Piece(NamedTuple):
    """Up to `CHUNK` rows of a tree, and the number of its file in the list."""

    file: int
    path: Path
    tree: str
    start: int
    earliest: float


class GateSingles:
    """Each tree is surveyed when it is added, and read again when its time has come."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted, self._energy = wanted, wanted.scanner.energy_window()
        self._window_ns = wanted.scanner.coincidence_window_ns or 0.0
        self._pieces: list[_Piece] = []
        self._ticks_per_s, self._singles, self._in_window = 0.0, 0, 0

    def add(self, file: int, tree: Tree) -> float:
        """Note where a tree's times lie, and give the coarsest step that they have, in ps."""
        names, step_ps = tree.spelling(), 0.0
        if not self._window_ns:
            raise InputError(
                f"{tree.path}: the tree {tree.name} holds singles, and sorting them needs "
                "scanner.coincidence_window_ns"
            )
        tree.require(names.times, "sorting singles needs")
        self._ticks_per_s = self._ticks_per_s or names.ticks_per_s
        for start in range(0, tree.count, CHUNK):
            (times,) = tree.read(names.times, start, start + CHUNK)
            earliest = float(times.min()) * (self._ticks_per_s / names.ticks_per_s)
            self._pieces.append(_Piece(file, tree.path, tree.name, start, earliest))
            step_ps = max(step_ps, tree.time_step_ps(times))
        if step_ps * _STEPS_PER_WINDOW > 1000 * self._window_ns:
            raise InputError(
                f"{tree.path}: {tree.name}/{names.times[0]} is stored in steps of up to "
                f"{step_ps / 1000:.3g} ns, which is too coarse for a scanner.coincidence_window_ns "
                f"of {self._window_ns:g}; the times need float64, and a clock that starts near the "
                "scan"
            )
        return step_ps

    def chunks(self, doubts: list[str]) -> Iterator[tuple[int, EventChunk]]:
        """Give the pairs, each chunk with the number of the file that holds its first singles."""
        if not (pieces := self._pieces):
            return
        delayed = [False] * self._wanted.prompts + [True] * self._wanted.delayeds
        opened: dict[Path, dict[str, Tree]] = {}
        files = len({piece.path for piece in pieces})
        name = pieces[0].path if files == 1 else f"the singles of {files} files"
        with ExitStack() as stack, naming(name):

            def read(number: int) -> np.ndarray:
                piece = pieces[number]
                if piece.path not in opened:  # one at a time, since a list may have thousands
                    stack.close()
                    opened.clear()
                    opened[piece.path] = stack.enter_context(open_trees(piece.path))
                return self._read(opened[piece.path][piece.tree], piece)

            batches = in_time_order([piece.earliest for piece in pieces], read)
            yield from coincidences(batches, self._ticks_per_s, self._window_ns, delayed)
        if (energy := self._energy) and (outside := self._singles - self._in_window):
            doubts.append(
                f"{pieces[0].path.name}: {outside:,} of {self._singles:,} singles lie outside the "
                f"{energy.low_kev:g} to {energy.high_kev:g} keV of scanner.energy, and are left out"
            )

    def _read(self, tree: Tree, piece: _Piece) -> np.ndarray:
        names, energy, rows = tree.spelling(), self._energy, (piece.start, piece.start + CHUNK)
        columns = tree.read([*names.times, *names.positions], *rows)
        singles = np.array([*columns, np.full(len(columns[0]), piece.file)], float)
        singles[0] *= self._ticks_per_s / names.ticks_per_s
        self._singles += singles.shape[1]
        if energy and names.energy and names.energy in tree.branches:
            kev = 1000 * tree.read([names.energy], *rows)[0].astype(float)
            low, high = energy.low_kev - _ROUNDING_KEV, energy.high_kev + _ROUNDING_KEV
            singles = singles.compress((kev > low) & (kev < high), axis=1)
        self._in_window += singles.shape[1]
        return singles
