"""The reader of GATE's coincidences. GATE's world is taken as the scanner's frame."""

from collections.abc import Iterator

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.datasets.events.chunks import CHUNK, EventChunk, PositionChunk
from sdprecon.datasets.readers.base import EventReader, Reader, Wanted
from sdprecon.formats.gate import POSITIONS, Tree, is_root, open_trees


class GateFile(EventReader):
    """A ROOT file, in which `variable` may name the tree."""

    kind, options = "a GATE file", ("variable", "key")

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        return cls(key, source) if source.file and is_root(source.file) else None

    def chunks(self, wanted: Wanted, doubts: list[str]) -> Iterator[EventChunk]:
        name = self.source.variable or self.source.key
        with open_trees(self.path, name) as (tree, delay_tree):
            if wanted.prompts:
                if tree is delay_tree:
                    delay_tree = None
                yield from _chunks(tree, wanted, delayed=False)
            elif name or not delay_tree:
                delay_tree = tree
            if wanted.delayeds and delay_tree:
                yield from _chunks(delay_tree, wanted, delayed=True)


def _chunks(tree: Tree, wanted: Wanted, delayed: bool) -> Iterator[EventChunk]:
    tof = bool(wanted.layout.tof) and not delayed
    branches = tree.branches_for(bool(wanted.frame_s), tof) if tree.count else ()
    for start in range(0, tree.count, CHUNK):
        columns = tree.read(branches, start, start + CHUNK)
        ends = np.stack([columns[name] for name in POSITIONS]).reshape(2, 3, -1)
        # The nearer crystal is hit first.
        tof_ps = 1e12 * (columns["time2"] - columns["time1"]) if tof else None
        yield PositionChunk(ends, delayed, columns.get("time1"), tof_ps)
