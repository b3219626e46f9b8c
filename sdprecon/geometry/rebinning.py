"""Where each bin of a stored sinogram goes in a coarser layout of the same scanner."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.detectors import merged_views, plane_table
from sdprecon.geometry.layout import Layout


class Rebinning(NamedTuple):
    """For each stored view, radial bin, plane and TOF bin, its new index, or -1 if it has none."""

    views: np.ndarray
    bins: np.ndarray
    planes: np.ndarray
    tof: np.ndarray


def rebinning(stored: Layout, wanted: Layout) -> Rebinning:
    """Return the tables that merge the bins of a file into `wanted`. No bin can be split."""
    for name in ("detectors", "rings"):
        in_file, asked = getattr(stored.scanner, name), getattr(wanted.scanner, name)
        if in_file != asked:
            raise InputError(f"the file's scanner has {in_file} {name}, not {asked}")
    if stored.views % wanted.views and not wanted.views < stored.views == _half(stored):
        raise InputError(f"the file's {stored.views} views cannot be merged into {wanted.views}")
    spacings = (stored.bin_size_mm or 0, wanted.bin_size_mm or 0)
    if wanted.bins > stored.bins or wanted.radial_offset_bins or not math.isclose(*spacings):
        raise InputError(f"the file's {stored.bins} radial bins can only be trimmed at both ends")
    bins = np.arange(stored.bins) - stored.bins // 2 + wanted.bins // 2
    return Rebinning(
        merged_views(stored.views, wanted.views),
        np.where((bins >= 0) & (bins < wanted.bins), bins, -1),
        _planes(stored, wanted),
        _tof(stored, wanted),
    )


def view_shift_deg(stored: Layout, wanted: Layout) -> float:
    """Return how far the stored views lie, on average, beyond the `wanted` ones that merge them."""
    apart = stored.angles() - wanted.angles()[merged_views(stored.views, wanted.views)]
    return round(math.degrees(apart.mean()), 9)


def turned(layout: Layout, angle_deg: float) -> Layout:
    """Return the layout with an angle added to that of every view."""
    offset = layout.scanner.view_offset_deg + angle_deg
    return replace(layout, scanner=replace(layout.scanner, view_offset_deg=offset))


def centred_on(stored: Layout, wanted: Layout) -> Layout:
    """Return `wanted`, with each view in the middle of the stored ones that it merges.

    `Layout.angles` sees to that by itself only where the views divide half of the detectors.
    """
    return turned(wanted, view_shift_deg(stored, wanted))


def _half(layout: Layout) -> int:
    return layout.scanner.detectors // 2


def _planes(stored: Layout, wanted: Layout) -> np.ndarray:
    source, target = plane_table(stored), plane_table(wanted)
    planes = np.full(stored.planes + 1, -1)  # the last stands for ring pairs that are not stored
    planes[source] = target
    planes[-1] = -1
    if (planes[source] != target).any():
        span = max(s.highest - s.lowest + 1 for s in stored.segments)
        largest = max(s.highest for s in stored.segments)
        raise InputError(
            f"the file has span {span} and ring differences up to {largest}; its segments can be "
            "merged or left out, but not split or added to"
        )
    return planes[:-1]


def _tof(stored: Layout, wanted: Layout) -> np.ndarray:
    count = stored.tof.bins if stored.tof else 1
    if wanted.tof is None:
        return np.zeros(count, int)
    if stored.tof is None:
        raise InputError("the file has no TOF bins")
    if count % wanted.tof.bins:
        raise InputError(f"the file's {count} TOF bins cannot be merged into {wanted.tof.bins}")
    return merged_views(count, wanted.tof.bins)
