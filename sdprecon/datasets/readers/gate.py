"""The reader of GATE's coincidences and singles, whose positions are on the axes of its world."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Self

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import CHUNK, EventChunk, PositionChunk, Unread
from sdprecon.datasets.readers.base import PEEK, EventReader, Reader, Wanted
from sdprecon.datasets.readers.gate_singles import GateSingles
from sdprecon.errors import InputError, quoted, suggestion
from sdprecon.formats.gate import Tree, is_root, open_trees

_PROMPTS, _SINGLES = "Coincidences", "Singles"
_TIMES_AT_ONCE = 8 * CHUNK
_STEPS_PER_FWHM = 3  # times that are rounded more coarsely widen the TOF response


class GateFile(EventReader):
    """A ROOT file, in which `variable` may name the tree."""

    kind, options = "a GATE file", ("variable", "key")
    has_own_axes = True

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        return cls(key, source) if source.file and is_root(source.file) else None

    def map_doubts(self, scanner: ScannerSection) -> list[str]:
        if "reverse_z" in scanner.model_fields_set:
            return []
        return [
            f"{self.path.name}: GATE's world is right-handed, and the scanner's frame is not. If "
            "the attenuation map is a MetaImage, NRRD or NIfTI on the axes of that world, it is "
            "now mirrored in z; set scanner.reverse_z to true then, and otherwise to false"
        ]

    def end_times_s(self) -> np.ndarray:
        with open_trees(self.path) as trees:
            tree = self._chosen(trees, prompts=True)
            if not tree.count:
                return np.zeros(0)
            names, starts = tree.spelling(), {0, max(tree.count - PEEK, 0)}
            tree.require(names.times[:1], "frame_s needs")
            times = [tree.read(names.times[:1], start, start + PEEK)[0] for start in starts]
        return np.concatenate(times, dtype=float) / names.ticks_per_s

    @classmethod
    def chunks_of_list(
        cls, readers: Sequence[Self], wanted: Wanted, doubts: list[str]
    ) -> Iterator[tuple[int, EventChunk]]:
        singles = GateSingles(wanted)
        for number, reader in enumerate(readers):
            with open_trees(reader.path) as trees:
                tree = reader._chosen(trees, wanted.prompts)
                if wanted.prompts:
                    reader._doubt_unused(trees, tree, wanted, doubts)
                if tree.photons == 1:
                    doubts += _coarse_tof(tree, singles.add(number, tree), wanted)
                else:
                    yield from zip(repeat(number), reader._pairs(trees, tree, wanted, doubts))
        yield from singles.chunks(doubts)

    def _pairs(
        self, trees: dict[str, Tree], tree: Tree, wanted: Wanted, doubts: list[str]
    ) -> Iterator[EventChunk]:
        delay_tree = self._delay_tree(trees, tree) if wanted.prompts and wanted.delayeds else None
        yield from _stored_pairs(tree, wanted, not wanted.prompts, doubts)
        if delay_tree:
            yield from _stored_pairs(delay_tree, wanted, True, doubts)

    def _chosen(self, trees: dict[str, Tree], prompts: bool) -> Tree:
        """The tree that `variable` names, or else the only one of the likeliest kind."""
        name = self.source.variable or self.source.key
        if not name and not prompts and (tree := self._delay_tree(trees, None)):
            return tree
        if not name:
            pairs = [key for key in trees if trees[key].photons == 2 and not _is_delay(trees[key])]
            # GATE 10's hits have the branches of singles.
            singles = [key for key in trees if trees[key].photons == 1 and "hit" not in key.lower()]
            found = pairs or singles or [key for key in trees if _is_delay(trees[key])]
            name = found[0] if len(found) == 1 else _SINGLES if singles and not pairs else _PROMPTS
        if name not in trees:
            held = ", ".join(list(trees)[:20]) or "no trees"
            hint = suggestion(name, trees) or "; `variable` names a tree of coincidences or singles"
            raise InputError(f"{self.path}: holds {held}, not {quoted(name)}{hint}")
        return trees[name]

    def _delay_tree(self, trees: dict[str, Tree], taken: Tree | None) -> Tree | None:
        delays = [key for key, tree in trees.items() if _is_delay(tree) and tree is not taken]
        if len(delays) > 1:
            raise InputError(
                f"{self.path}: has several trees of delayeds: {', '.join(delays[:20])}; name one "
                "as the `variable` of input.delayeds"
            )
        return trees[delays[0]] if delays else None

    def _doubt_unused(
        self, trees: dict[str, Tree], used: Tree, wanted: Wanted, doubts: list[str]
    ) -> None:
        path = self.path.resolve()
        others = [
            tree
            for key, tree in trees.items()
            if tree is not used and tree.count and (path, key) not in wanted.variables
        ]
        # Stored delayeds go with stored prompts, unless the user has set them aside.
        unused = [t for t in others if t.photons == 2 and (used.photons == 1 or not _is_delay(t))]
        found = []
        if unused:
            found.append(
                f"the events are those of the tree {used.name}, and the coincidences in "
                f"{', '.join(tree.name for tree in unused[:20])} are not used; `variable` names "
                "the tree of input.events or of input.delayeds"
            )
        singles = [tree.name for tree in others if tree.photons == 1]
        meant = wanted.scanner.coincidence_window_ns or not used.count
        if singles and meant and used.photons == 2:
            found.append(
                f"the events are those of the tree {used.name}; to sort the singles instead, give "
                f"`variable: {_SINGLES if _SINGLES in singles else singles[-1]}` beside the file"
            )
        for text in found:  # once is enough for the files of many jobs
            if not any(doubt.endswith(text) for doubt in doubts):
                doubts.append(f"{self.path.name}: {text}")


def _is_delay(tree: Tree) -> bool:
    return tree.photons == 2 and "delay" in tree.name.lower()


def _stored_pairs(
    tree: Tree, wanted: Wanted, delayed: bool, doubts: list[str]
) -> Iterator[EventChunk]:
    if not tree.count:
        return
    names, tof, step_ps = tree.spelling(), bool(wanted.layout.tof) and not delayed, 0.0
    if wanted.frame_s:
        tree.require(names.times[:1], "frame_s needs")
    if tof:
        tree.require(names.times, "scanner.tof needs")
    timed = [name for name in names.times[: 1 + tof] if name in tree.branches]
    for rows, times in _rows_in_frame(tree, wanted.frame_s):
        if rows is None:
            yield Unread.at(np.divide(times[0], names.ticks_per_s, dtype=float), delayed)
            continue
        columns = tree.read([*names.positions, *timed[len(times) :]], rows.start, rows.stop)
        ends, times = np.array(columns[:6], float).reshape(2, 3, -1), [*times, *columns[6:]]
        time_s, tof_ps = (
            np.divide(times[0], names.ticks_per_s, dtype=float) if times else None,
            None,
        )
        if tof:  # the nearer crystal is hit first
            tof_ps = np.subtract(times[1], times[0], dtype=float) * (1e12 / names.ticks_per_s)
            step_ps = max(step_ps, tree.time_step_ps(times[0]))
        yield PositionChunk(ends, delayed, time_s, tof_ps)
    doubts += _coarse_tof(tree, step_ps, wanted)


def _rows_in_frame(
    tree: Tree, frame_s: Times | None
) -> Iterator[tuple[range | None, list[np.ndarray]]]:
    """Pieces of the rows, with their first photons' times if those had to be read.

    A piece that has no events of the frame has no rows, since the rest of it need not be read.
    """
    names = tree.spelling()
    for first in range(0, tree.count, _TIMES_AT_ONCE):
        rows, read = range(first, min(first + _TIMES_AT_ONCE, tree.count)), []
        low, high = 0, len(rows)
        if frame_s:
            (times,) = read = tree.read(names.times[:1], rows.start, rows.stop)
            time_s = np.divide(times, names.ticks_per_s, dtype=float)
            inside = np.flatnonzero((frame_s[0] <= time_s) & (time_s < frame_s[1]))
            low, high = (inside[0], inside[-1] + 1) if len(inside) else (0, 0)
            yield from ((None, [part]) for part in (times[:low], times[high:]) if len(part))
        for start in range(low, high, CHUNK):
            part = slice(start, min(start + CHUNK, high))
            yield rows[part], [each[part] for each in read]


def _coarse_tof(tree: Tree, step_ps: float, wanted: Wanted) -> list[str]:
    tof = wanted.layout.tof
    if not (tof and wanted.prompts and step_ps * _STEPS_PER_FWHM > tof.fwhm_ps):
        return []
    return [
        f"{tree.path.name}: the times of {tree.name} are stored in steps of up to {step_ps:.3g} "
        "ps, which is too coarse for scanner.tof"
    ]
