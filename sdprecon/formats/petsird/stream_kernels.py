"""Walks through the time blocks of a PETSIRD 0.12 file, one piece of the file at a time.

The stream is runs of blocks. A run begins with its length, and a length of 0 ends the stream. A
block is a tag byte, its start and stop in ms, and its fields. A field is nested lists that each
begin with their length. Whole numbers are varints: seven bits a byte, lowest first, with the top
bit set on all but the last byte. A piece may end anywhere, so the whole state is kept in a `Walk`.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.jit import helper, kernel

MARGIN = 512  # more bytes than any one step reads
LEAST_EVENT_BYTES = _LEAST_BLOCK_BYTES = 3
_MOST_DIMENSIONS = 32
_TOO_LARGE = 2**62

EVENTS, SIGNAL, BED, GANTRY, DEAD_TIME, HISTOGRAM = range(6)  # the tags of blocks
SINGLES, PROMPTS, DELAYEDS, TRIPLES, QUADRUPLES = range(5)  # the first rows of `_FIELDS`
# For each field: how deep its lists are nested, and the varints and the bytes of an innermost item.
_FIELDS = np.array(
    [
        (2, 2, 0),  # singles
        (3, 3, 0),  # prompts
        (3, 3, 0),  # delayeds
        (4, 5, 0),  # triples
        (5, 5, 0),  # quadruples, which this version stores in the form of triples
        (0, 1, 0),  # a signal's number
        (1, 0, 4),  # a signal's values
        (0, 0, 48),  # the bed's transform
        (1, 0, 48),  # the gantries' transforms
        (2, 0, 4),  # live-time fractions of singles
        (5, 0, 4),  # live-time fractions of module pairs
        (2, 1, 0),  # singles by unit
        (2, 1, 0),  # singles by detection bin
    ]
)
_FIRST_FIELD = np.array([0, 5, 7, 8, 9, 11, 13])  # for each tag, and then the end
_ARRAY_FIELD, _ARRAY_LEVEL = 10, 2  # This one list has a shape in place of a length.

GOING, MORE, DONE, TRUNCATED, BAD_TAG, BAD_TIMES, BAD_BIN, BAD_TOF = range(8)

STATE = np.dtype(
    [
        (name, np.int64)
        for name in (
            "at",  # the next byte in the piece
            "blocks",  # blocks left in this run
            "field",  # the row of `_FIELDS` that is being read
            "fields_left",
            "level",  # how many lists of lists are open
            "bytes",  # bytes to pass over
            "varints",  # varints to pass over
            "events",  # events to decode
            "taking",  # whether this block lies in the frame
            "block_ms",  # when this block starts
            "timed",  # rows of `times` that are filled
            "strays",  # events in lists for pairs of module types that do not exist
            "culprit",  # the value that was refused
        )
    ]
)


class Numbering(NamedTuple):
    """How detection bins become crystals, by module type, and TOF bins times, by pair of types."""

    first_crystal: np.ndarray
    crystals: np.ndarray
    windows: np.ndarray
    first_tof_bin: np.ndarray
    tof_bins: np.ndarray
    ps: np.ndarray


class Pairs(NamedTuple):
    """Coincidences as two int32 crystal numbers, and a float32 time difference in ps.

    The time is that of the TOF bin's middle, or 0 without TOF. It is positive when the event is
    nearer to `first`, which is the opposite of the file's sign. `block_ms` is the uint32 start of
    each event's block.
    """

    first: np.ndarray
    second: np.ndarray
    tof_ps: np.ndarray
    block_ms: np.ndarray


class Walk(NamedTuple):
    """Where a walk has got to, and what it has seen. All but `state` are int64."""

    state: np.ndarray  # one `STATE`
    lengths: np.ndarray  # of each open list
    places: np.ndarray  # how many entries of each open list were begun
    blocks: np.ndarray  # by tag
    items: np.ndarray  # by field, in the whole file
    taken: np.ndarray  # by field, in the frame
    times: np.ndarray  # the start and the stop, in ms, of each event block of the piece


def new_walk(piece_bytes: int) -> Walk:
    """Give the state before the first time block, for pieces of up to so many bytes."""
    counts = (np.zeros(size, np.int64) for size in (5, 5, 6, len(_FIELDS), len(_FIELDS)))
    lengths, places, blocks, items, taken = counts
    times = np.empty((piece_bytes // _LEAST_BLOCK_BYTES + 1, 2), np.int64)
    return Walk(np.zeros(1, STATE), lengths, places, blocks, items, taken, times)


@helper
def _varint(data: np.ndarray, at: int) -> tuple[int, int]:
    """A number and the place after it. One that no count or index can be is `_TOO_LARGE`."""
    value = 0
    for n in range(8):
        byte = data[at + n]
        value |= int(byte & 0x7F) << (7 * n)
        if byte < 0x80:
            return value, at + n + 1
    return _TOO_LARGE, at + 8


@helper
def _begin_block(data: np.ndarray, walk: Walk, frame_ms: tuple[float, float]) -> int:
    state, times = walk.state[0], walk.times
    tag = np.int64(data[state.at])
    if tag > HISTOGRAM:
        state.culprit = tag
        return BAD_TAG
    start, at = _varint(data, state.at + 1)
    stop, state.at = _varint(data, at)
    state.blocks -= 1
    state.field = _FIRST_FIELD[tag] - 1
    state.fields_left = _FIRST_FIELD[tag + 1] - _FIRST_FIELD[tag]
    state.taking = tag == EVENTS and frame_ms[0] <= start < frame_ms[1]
    state.block_ms = start
    walk.blocks[tag] += 1
    if tag == EVENTS:
        if not start <= stop < 2**32:
            state.culprit = start
            return BAD_TIMES
        times[state.timed, 0], times[state.timed, 1] = start, stop
        state.timed += 1
    return GOING


@helper
def _length(data: np.ndarray, walk: Walk) -> int:
    """Read how many entries the next list has."""
    state = walk.state[0]
    if _FIELDS[state.field, 0] == 0:
        return 1
    count, state.at = _varint(data, state.at)
    if state.field != _ARRAY_FIELD or state.level != _ARRAY_LEVEL:
        return count
    if count > _MOST_DIMENSIONS:
        return _TOO_LARGE
    product = 1.0
    for _ in range(count):
        extent, state.at = _varint(data, state.at)
        product = min(product * extent, _TOO_LARGE)
    return int(product)


@helper
def _begin_list(data: np.ndarray, end: int, walk: Walk, types: int, fill: bool) -> int:
    state, count = walk.state[0], _length(data, walk)
    field = state.field
    if count > end - state.at:  # Every entry takes at least one byte.
        return TRUNCATED
    if state.level < _FIELDS[field, 0] - 1:
        walk.lengths[state.level], walk.places[state.level] = count, 0
        state.level += 1
        return GOING
    state.varints, state.bytes = count * _FIELDS[field, 1], count * _FIELDS[field, 2]
    coincidences = PROMPTS <= field <= DELAYEDS
    if coincidences and not walk.places[1] <= walk.places[0] <= types:
        state.strays += count
        return GOING
    walk.items[field] += count
    if coincidences and state.taking:
        if fill:
            state.events, state.varints = count, 0
        else:
            walk.taken[field] += count
    return GOING


@helper
def _decode(data: np.ndarray, stop: int, walk: Walk, numbering: Numbering, out: Pairs) -> int:
    """Decode the events of the open list that begin before `stop`."""
    state, one, other = walk.state[0], walk.places[0] - 1, walk.places[1] - 1
    at, begun, status = state.at, walk.taken[state.field], GOING
    windows, other_windows = numbering.windows[one], numbering.windows[other]
    n, last = begun, begun + state.events
    while n < last and at < stop:
        first, at = _varint(data, at)
        second, at = _varint(data, at)
        tof, at = _varint(data, at)
        i = first if windows == 1 else first // windows
        j = second if other_windows == 1 else second // other_windows
        if i >= numbering.crystals[one] or j >= numbering.crystals[other]:
            status, state.culprit = BAD_BIN, first if i >= numbering.crystals[one] else second
            break
        if tof >= numbering.tof_bins[one, other]:
            status, state.culprit = BAD_TOF, tof
            break
        out.first[n] = numbering.first_crystal[one] + i
        out.second[n] = numbering.first_crystal[other] + j
        out.tof_ps[n] = numbering.ps[numbering.first_tof_bin[one, other] + tof]
        out.block_ms[n] = state.block_ms
        n += 1
    state.at, state.events, walk.taken[state.field] = at, last - n, n
    return status


@kernel
def walk_piece(
    data: np.ndarray,
    size: int,
    end: int,
    walk: Walk,
    frame_ms: tuple[float, float],
    numbering: Numbering,
    fill: bool,
    prompts: Pairs,
    delayeds: Pairs,
) -> int:
    """Walk on through `size` bytes of `data`, and give MORE, DONE or the fault that was found.

    The file ends `end` bytes after the start of the piece. At least `MARGIN` zeros must follow the
    piece in `data`. MORE asks for a piece that begins at the state's `at`. Events in the frame are
    decoded if `fill` is set, and otherwise only counted. They go to the places from `walk.taken`
    on, so `prompts` and `delayeds` need room for one event in every `LEAST_EVENT_BYTES` of `data`.
    """
    state, status = walk.state[0], GOING
    stop = size if size == end else size - MARGIN
    while status == GOING:
        if state.at >= stop:
            return TRUNCATED if size == end else MORE
        if state.bytes:
            step = min(state.bytes, size - state.at)
            state.at, state.bytes = state.at + step, state.bytes - step
        elif state.varints:
            at, left = state.at, state.varints
            while left and at < size:
                left -= data[at] < 0x80
                at += 1
            state.at, state.varints = at, left
        elif state.events:
            out = prompts if state.field == PROMPTS else delayeds
            status = _decode(data, stop, walk, numbering, out)
        elif state.level and walk.places[state.level - 1] == walk.lengths[state.level - 1]:
            state.level -= 1
        elif state.level or state.fields_left:
            if state.level:
                walk.places[state.level - 1] += 1
            else:
                state.field, state.fields_left = state.field + 1, state.fields_left - 1
            status = _begin_list(data, end, walk, len(numbering.crystals), fill)
        elif state.blocks:
            status = _begin_block(data, walk, frame_ms)
        else:
            state.blocks, state.at = _varint(data, state.at)
            status = GOING if state.blocks else DONE
    return status if state.at <= size else TRUNCATED
