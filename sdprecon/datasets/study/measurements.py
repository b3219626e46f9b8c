"""The measurement of one frame, made of its own events and of the whole study's terms.

Its sinograms are lazy, so that a frame with few events costs little.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdprecon.corrections.randoms.frames import FrameRandoms
from sdprecon.datasets.events.sinks import EventList, Histogram
from sdprecon.datasets.events.sparse_tof import TofList, index_type
from sdprecon.datasets.events.spool import Spool
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import ScaledSinogram, SparseSinogram, Values
from sdprecon.model.listmode.binning import Randoms, listed_events
from sdprecon.model.measurement import Measurement, TofCounts, TofFactors
from sdprecon.projection.listmode.cells import CellIndexer

_LINES_PER_ROW = 16  # with fewer, a histogram is quicker than sorting


def of_rings(
    whole: Measurement, spool: Spool, frame: int, share: float, randoms: FrameRandoms, threads: int
) -> Measurement:
    """Give a frame whose factors are this `share` of the whole's."""
    layout, tof = whole.layout, None
    counts, listed = _binned(layout, spool, frame, threads)
    if listed is not None and layout.tof and whole.tof:
        in_tof_bin = randoms.at(listed.line) / np.float32(layout.tof.bins)
        factors = whole.tof.factors and _tof_factors(whole.tof.factors, listed, layout, share)
        tof = TofCounts(listed.bins(layout), listed.counts, in_tof_bin, factors)
    return Measurement(layout, counts, ScaledSinogram(whole.factors, share), randoms, tof)


def _binned(
    layout: Layout, spool: Spool, frame: int, threads: int
) -> tuple[Values, TofList | None]:
    chunks, size = spool.chunks(frame, delayed=False), math.prod(layout.shape)
    if spool.rows(frame) > size / _LINES_PER_ROW:
        histogram = Histogram(layout)
        for number, chunk in enumerate(chunks):
            histogram.add(number, chunk)
        return histogram.finish(threads)
    parts = [(chunk.ends, chunk.count) for chunk in chunks]
    keys = np.concatenate([each if count is None else each.repeat(count) for each, count in parts])
    keys, counts = np.unique(keys, return_counts=True)
    if not layout.tof:
        return SparseSinogram(layout.shape, keys.astype(np.int64), counts.astype(np.float32)), None
    lines, tof_bin = np.divmod(keys, layout.tof.bins)
    listed = TofList(
        lines.astype(index_type(size)), tof_bin.astype(np.uint16), counts.astype(np.float32)
    )
    return SparseSinogram.summed(layout.shape, listed.line, listed.counts), listed


def _tof_factors(whole: TofFactors, listed: TofList, layout: Layout, share: float) -> TofFactors:
    assert layout.tof is not None

    def block(tof_bin: int) -> np.ndarray:
        return whole.block(tof_bin) * np.float32(share)

    return TofFactors(listed.sample(Sinogram("factors", block, layout.tof.bins), layout)[1], block)


def of_table(
    whole: Measurement,
    spool: Spool,
    frame: int,
    share: float,
    randoms: FrameRandoms,
    of_pairs: Randoms | None,
    threads: int,
) -> Measurement:
    """Give a frame of a table. Its `randoms` are the cylinder's, and `of_pairs` the whole's."""
    assert whole.events is not None
    layout, prompts = whole.layout, EventList(whole.layout)
    for number, chunk in enumerate(spool.chunks(frame, delayed=False)):
        prompts.add(number, chunk)
    listed = listed_events(
        layout, whole.events.detection, prompts.finish(threads), of_pairs, threads
    )
    events, cells, tof = listed.events.divided(1 / share), listed.places.cells, None
    by_event = randoms.trend.at(cells)
    events = replace(events, background=events.background * by_event)
    if listed.bins is not None and layout.tof:
        events = replace(events, tof_background=events.tof_background * by_event)
        tof = TofCounts(listed.bins, listed.binned, randoms.at(cells) / layout.tof.bins)
    order = np.argsort(cells, kind="stable")
    order = order[listed.binned[order] > 0]
    counts = SparseSinogram.summed(layout.shape, cells[order], listed.binned[order])
    return Measurement(layout, counts, ScaledSinogram(whole.factors, share), randoms, tof, events)


def delayed_lines(
    whole: Measurement, spool: Spool, frame: int
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Give a frame's delayeds in lots, as their lines in the sinogram and any weights."""
    indexer = CellIndexer(whole.layout) if whole.events else None
    for chunk in spool.chunks(frame, delayed=True):
        lines = chunk.ends
        if whole.events and indexer:
            pairs = whole.events.detection.lines(*chunk.ends)
            counted = whole.events.detection.of(pairs) > 0
            chunk, lines = chunk.chosen(counted), indexer(pairs).cells[counted]
        yield lines, chunk.count
