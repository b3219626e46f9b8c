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
    """`times_s` is the (start, end) of all the event blocks, from the start of the acquisition.

    `taken_s` is that of the blocks that start within the frame, or None if none does.
    """

    times_s: Times
    taken_s: Times | None
    doubts: list[str]


def survey(header: PetsirdHeader, frame_s: Times | None = None) -> Survey:
    """Go through a file without decoding its events. One that has no event blocks is refused."""
    walk = stream.new_walk()
    with naming(header.path):
        for _ in _walk(header, walk, frame_s, fill=False):
            pass
        if not walk.blocks[stream.EVENTS]:
            raise InputError("holds no blocks of events")
    first, last, began, ended = (int(ms) / 1000 for ms in walk.times)
    taken_s = (began, ended) if walk.state[0]["taken_blocks"] else None
    return Survey((first, last), taken_s, [f"{header.path.name}: {d}" for d in _doubts(walk)])


def read_events(header: PetsirdHeader, frame_s: Times | None = None) -> Iterator[list[Pairs]]:
    """Give the [prompts, delayeds] of each piece, for the blocks that start within the frame."""
    walk, fields = stream.new_walk(), [stream.PROMPTS, stream.DELAYEDS]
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
    start_s, end_s = frame_s or (0, math.inf)
    frame_ms = round(1000.0 * start_s, 6), round(1000.0 * end_s, 6)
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
            data[size : size + stream.MARGIN], state["at"] = 0, 0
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


def _doubts(walk: Walk) -> list[str]:
    doubts = [doubt for tag, doubt in _IGNORED_BLOCKS.items() if walk.blocks[tag]]
    if multiples := walk.items[stream.TRIPLES] + walk.items[stream.QUADRUPLES]:
        doubts.append(f"{multiples:,} triple or quadruple coincidences are ignored")
    if walk.items[stream.SINGLES] and not walk.items[stream.PROMPTS]:
        doubts.append("there are singles but no prompts, and singles are not sorted into pairs")
    if strays := walk.state[0]["strays"]:
        # The package's own generator repeats a row of lists, and its own analysis skips that too.
        doubts.append(f"{strays:,} events are in lists of no pair of module types, and are ignored")
    covered, span = walk.state[0]["taken_ms"], walk.times[3] - walk.times[2]
    if abs(covered - span) > 0.01 * span:
        doubts.append(
            f"the event blocks have gaps or overlap: they last {covered / 1000:g} s in all, "
            f"but span {span / 1000:g} s"
        )
    return doubts
