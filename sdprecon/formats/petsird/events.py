"""Reads the prompts and delayeds of a PETSIRD file, or of one time frame of it, piece by piece."""

import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError, naming, reading
from sdprecon.formats.petsird import stream_kernels as stream
from sdprecon.formats.petsird.header import PetsirdHeader
from sdprecon.formats.petsird.stream_kernels import Pairs, Walk

PIECE_BYTES = 2**20
_LEAST_PAUSE_MS = 50  # a writer may leave out a short block that has no events
_CHANGED = "changed while it was being read"
_FAULTS = {
    stream.TRUNCATED: "is truncated or damaged: its time blocks run past the end of the file",
    stream.BAD_TAG: "is damaged: a time block has the unknown tag {}",
    stream.BAD_TIMES: "the time block that starts at {:,} ms has no valid end",
    stream.BAD_BIN: "an event has detection bin {:,}, past the last crystal and energy window",
    stream.BAD_TOF: "an event has TOF bin {:,}, past the last one",
}
_IGNORED_BLOCKS = {
    stream.BED: "the position or motion of the bed is recorded, and is ignored",
    stream.GANTRY: "the position or motion of the gantry is recorded, and is ignored",
    stream.DEAD_TIME: "dead time is recorded, and is ignored",
}


Times = tuple[float, float]


class Survey(NamedTuple):
    """`blocks_ms` has a row for each event block, in order: its start and its stop."""

    blocks_ms: np.ndarray
    doubts: list[str]

    def spans_s(self) -> list[Times]:
        """Give the periods that the blocks cover, from the start of the acquisition."""
        starts, stops = self.blocks_ms[:, 0], np.maximum.accumulate(self.blocks_ms[:, 1])
        pauses = starts[1:] - stops[:-1] >= _LEAST_PAUSE_MS
        edges = starts[np.append(True, pauses)] / 1000, stops[np.append(pauses, True)] / 1000
        return list(zip(*(each.tolist() for each in edges), strict=True))

    def taken_s(self, frame_s: Times) -> Times | None:
        """Give the start and the end of the blocks that start within a frame, if any do."""
        taken = self.blocks_ms[slice(*np.searchsorted(self.blocks_ms[:, 0], _in_ms(frame_s)))]
        return (int(taken[0, 0]) / 1000, int(taken[:, 1].max()) / 1000) if len(taken) else None


def survey(header: PetsirdHeader) -> Survey:
    """Go through a file without decoding its events. One that has no event blocks is refused."""
    walk = stream.new_walk(PIECE_BYTES)
    with naming(header.path):
        pieces = _walk(header, walk, None, fill=False)
        blocks_ms = np.vstack([walk.times[: walk.state[0]["timed"]].copy() for _ in pieces])
        if not len(blocks_ms):
            raise InputError("holds no blocks of events")
    found = Survey(blocks_ms[np.argsort(blocks_ms[:, 0], kind="stable")], [])
    found.doubts.extend(f"{header.path.name}: {doubt}" for doubt in _doubts(walk, found))
    return found


def _in_ms(frame_s: Times) -> Times:
    return round(1000.0 * frame_s[0], 6), round(1000.0 * frame_s[1], 6)


def read_events(header: PetsirdHeader, frame_s: Times | None = None) -> Iterator[list[Pairs]]:
    """Give the [prompts, delayeds] of each piece, for the blocks that start within the frame."""
    walk, fields = stream.new_walk(PIECE_BYTES), [stream.PROMPTS, stream.DELAYEDS]
    with naming(header.path):
        for rooms in _walk(header, walk, frame_s, fill=True):
            counts, walk.taken[fields] = walk.taken[fields], 0
            yield [
                Pairs(*(part[:count].copy() for part in room))
                for room, count in zip(rooms, counts, strict=True)
            ]


def _room_for(count: int) -> Pairs:
    return Pairs(*(np.empty(count, kind) for kind in (np.int32, np.int32, np.float32, np.uint32)))


def _walk(
    header: PetsirdHeader, walk: Walk, frame_s: Times | None, fill: bool
) -> Iterator[list[Pairs]]:
    """Go through the time blocks. After each piece, give the arrays that it was decoded into."""
    frame_ms = _in_ms(frame_s or (0, math.inf))
    data = np.empty(PIECE_BYTES + stream.MARGIN, np.uint8)
    rooms = [_room_for(len(data) // stream.LEAST_EVENT_BYTES if fill else 0) for _ in range(2)]
    state, place, status = walk.state[0], header.first_block, stream.MORE
    with reading(header.path, "PETSIRD"):
        file = header.path.open("rb")
    with file:
        end = os.fstat(file.fileno()).st_size
        while status == stream.MORE:
            size = min(PIECE_BYTES, end - place)
            with reading(header.path, "PETSIRD"):
                file.seek(place)
                if size < 0 or file.readinto(data.data[:size]) != size:
                    raise InputError(_CHANGED)
            data[size : size + stream.MARGIN], state["at"], state["timed"] = 0, 0, 0
            status = stream.walk_piece(
                data, size, end - place, walk, frame_ms, header.numbering, fill, *rooms
            )
            place += int(state["at"])
            if status in _FAULTS:
                cause = _FAULTS[status].format(state["culprit"])
                raise InputError(f"{cause} (near byte {place:,})")
            yield rooms
    if place < end:
        raise InputError(f"is damaged: {end - place:,} bytes follow the end of its time blocks")


def _doubts(walk: Walk, found: Survey) -> list[str]:
    doubts = [doubt for tag, doubt in _IGNORED_BLOCKS.items() if walk.blocks[tag]]
    if multiples := walk.items[stream.TRIPLES] + walk.items[stream.QUADRUPLES]:
        doubts.append(f"{multiples:,} triple or quadruple coincidences are ignored")
    if walk.items[stream.SINGLES] and not walk.items[stream.PROMPTS]:
        doubts.append("there are singles but no prompts, and singles are not sorted into pairs")
    if strays := walk.state[0]["strays"]:
        # The package's own generator repeats a row of lists, and its own analysis skips that too.
        doubts.append(f"{strays:,} events are in lists of no pair of module types, and are ignored")
    covered = int(np.diff(found.blocks_ms).sum())
    span = 1000 * sum(end - start for start, end in found.spans_s())
    if abs(covered - span) > 0.01 * span:
        doubts.append(
            f"the event blocks have gaps or overlap: they last {covered / 1000:g} s in all, "
            f"but span {span / 1000:g} s"
        )
    return doubts
