"""The counts of a dataset, from a sinogram or from a list of events."""

from dataclasses import replace

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.datasets.axes import open_source_array
from sdprecon.datasets.events import bin_events
from sdprecon.datasets.sparse_tof import TofList, sparse_counts
from sdprecon.errors import InputError, naming
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout

_RIPPLE = 0.01  # in more than this share of the bins, and less than this share of the counts

Counts = tuple[np.ndarray, TofList | None]  # summed over TOF bins, and the list of those bins


def sinogram_counts(counts: Sinogram, layout: Layout, rebinned: bool, doubts: list[str]) -> Counts:
    """Read a sinogram of counts. One that may be `rebinned` may have a faint negative ripple."""
    if layout.tof:
        return sparse_counts(counts, layout)
    return (_without_ripple(counts, doubts) if rebinned else counts).block(), None


def event_counts(
    events: ArraySource, layout: Layout, tof_mashing: int, doubts: list[str]
) -> Counts:
    """Bin a list of events, and say in `doubts` how many the layout does not cover."""
    if events.file is None or events.axes:
        raise InputError("input.events: expected a file with a row for each event, and no axes")
    with naming("events"):
        stored = open_source_array(events)
    with naming(f"events: {stored.path}"):
        counts, listed, outside = bin_events(stored, layout, tof_mashing)
    if outside:
        doubts.append(
            f"{outside:,} of {stored.shape[0]:,} events lie outside the radial bins or the "
            "segments, and are left out"
        )
    return counts, listed


def _without_ripple(counts: Sinogram, doubts: list[str]) -> Sinogram:
    """Rebinning leaves faint, widespread negative values. Any other negative value is refused."""

    def read(tof_bin: int) -> np.ndarray:
        values = counts.read(tof_bin)
        if values.min() < 0:
            below = values[values < 0]
            faint = -below.sum() < _RIPPLE * values.sum() and (below != np.rint(below)).any()
            if faint and below.size > _RIPPLE * values.size:
                doubts.append(
                    f"{below.size:,} bins are slightly negative "
                    f"({-below.sum() / values.sum():.2%} of the counts), and are taken as 0"
                )
                np.maximum(values, 0, out=values)
        return values

    return replace(counts, read=read)
