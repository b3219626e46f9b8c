"""Bins a Siemens list, whose events are the addresses of their bins in a stored sinogram."""

import math
from dataclasses import replace

import numpy as np

from sdprecon.datasets.events.frames import Times, covered
from sdprecon.datasets.events.histogram import Binned, Histogram, in_pieces, left_out_doubts
from sdprecon.datasets.events.kernels import LEFT_OUT, Addresses, address_keys
from sdprecon.errors import InputError
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import stored_layout, tof_order
from sdprecon.formats.siemens.listmode import ListFile
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.rebinning import rebinning

_PIECE = 2**21  # words that are read at once
_STEP = 2**15  # words whose keys stay in the CPU's cache
_MOST_BEYOND = 0.01  # of the events; more than this is no glitch


def bin_list(
    raw: RawFile,
    layout: Layout,
    frame: Times | None,
    with_delayeds: bool,
    threads: int,
    doubts: list[str],
) -> Binned:
    """Count the prompts of a list or of one frame of it, and if asked, its delayeds."""
    file, tables = ListFile(raw), _addresses(stored_layout(raw.header), layout)
    doubts += file.doubts()
    words, times = (range(file.words), file.times_s)
    if frame:
        if times is None:
            raise InputError(f"{file.path}: has no time tags, which frame_s needs")
        words, times = file.between(*covered(frame, times, 0, file.path, doubts))
        if not words:
            raise InputError(f"frame_s [{frame[0]:g}, {frame[1]:g}] holds no time tag of the list")
    prompts = Histogram(layout)
    delayeds = Histogram(replace(layout, tof=None)) if with_delayeds else None

    def work(start: int) -> np.ndarray:
        piece = file.read(start, min(start + _PIECE, words.stop))
        keys, totals = np.empty((2, _STEP), np.int64), np.zeros(4, np.int64)
        for first in range(0, len(piece), _STEP):
            found = address_keys(piece[first : first + _STEP], tables, keys)
            prompts.add(keys[1, : found[1]])
            if delayeds:
                delayeds.add(keys[0, : found[0]])
            totals += found
        return totals

    starts = words[::_PIECE]
    delayed, _, seen, beyond = np.sum(in_pieces(starts, len(starts), work, threads), axis=0)
    if beyond:
        cause = f"{beyond:,} events have addresses beyond the sinogram of its header"
        if beyond > _MOST_BEYOND * (seen + delayed):
            raise InputError(f"{file.path}: {cause}; it is damaged, or the header is another's")
        doubts.append(f"{file.path.name}: {cause}")
    doubts += left_out_doubts(prompts.total, seen, "the radial bins or the segments")
    randoms = delayeds.finish(threads)[0] if delayeds and delayeds.total else None
    return Binned(*prompts.finish(threads), randoms, times, raw.files())


def _addresses(stored: Layout, layout: Layout) -> Addresses:
    tables, tof_bins = rebinning(stored, layout), layout.tof.bins if layout.tof else 1

    def parts(indices: np.ndarray, stride: int) -> np.ndarray:
        """A row for the delayeds, which are counted without TOF, and a row for the prompts."""
        return np.where(indices >= 0, np.outer([stride, stride * tof_bins], indices), LEFT_OUT)

    # Delayeds may be in a TOF bin of their own, after those of the prompts.
    stored_bins = len(tables.tof)
    timing = np.outer([0, 1], [*tables.tof[tof_order(stored_bins)], 0])
    return Addresses(
        parts(tables.bins, layout.planes),
        parts(tables.views, layout.bins * layout.planes),
        (timing[:, :, None] + parts(tables.planes, 1)[:, None]).reshape(2, -1),
        math.prod(stored.shape) * np.array([stored_bins + (stored_bins > 1), stored_bins]),
    )
