"""The efficiency of each sinogram bin, from a component normalisation or from a scanner's gaps."""

from typing import NamedTuple

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.component_kernels import ViewEfficiencies, add_view
from sdprecon.corrections.detector.described import sector_difference
from sdprecon.errors import InputError
from sdprecon.geometry.detectors import (
    Gaps,
    detector_pairs,
    has_own_bins,
    merged_views,
    pairs_by_plane,
    plane_table,
)
from sdprecon.geometry.layout import Layout


class Components(NamedTuple):
    """The components of a normalisation. In an unmashed view, two crystals have the efficiency

        crystals[r1, d1] x crystals[r2, d2] x geometric[r1 + r2, bin]
        x interference[view mod len(interference), bin] x axial[r1, r2],

    where r is a ring and d is a detector in it. All are float32, and the bins are centred.
    `geometric` may instead have a row for each pair of rings, which is r1 x rings + r2.
    """

    crystals: np.ndarray
    geometric: np.ndarray
    interference: np.ndarray
    axial: np.ndarray


def check_components(parts: Components, layout: Layout) -> None:
    """Refuse a layout whose bins the components do not describe."""
    rings, detectors = parts.crystals.shape
    if (rings, detectors) != (layout.scanner.rings, layout.scanner.detectors):
        raise InputError(
            f"is of another scanner: it has {rings} rings of {detectors} detectors, and the data "
            f"has {layout.scanner.rings} of {layout.scanner.detectors}"
        )
    if not has_own_bins(layout) or layout.bins > parts.geometric.shape[1]:
        raise InputError(
            f"describes the ring's own {parts.geometric.shape[1]} radial bins, so the data cannot "
            "have more, or be arc-corrected"
        )


def component_efficiencies(parts: Components, layout: Layout, threads: int = 1) -> np.ndarray:
    """Return each bin's efficiency as float32 (views, bins, planes).

    It is the sum over the ring pairs and the views that the bin merges, which is STIR's scale.
    """
    check_components(parts, layout)
    first_bin = parts.geometric.shape[1] // 2 - layout.bins // 2
    geometric, interference = (
        np.ascontiguousarray(values[:, first_bin : first_bin + layout.bins], np.float32)
        for values in (parts.geometric, parts.interference)
    )
    pairs, ends = pairs_by_plane(layout), detector_pairs(layout)
    axial = parts.axial[pairs.first, pairs.second].astype(np.float32)
    rings = layout.scanner.rings
    rows = pairs.first * (rings if len(geometric) == rings**2 else 1) + pairs.second
    merged, crystals = merged_views(ends.shape[1], layout.views), parts.crystals.astype(np.float32)
    out = np.empty(layout.shape, np.float32)

    def work(start: int, stop: int) -> None:
        sums = np.empty((layout.planes, layout.bins), np.float32)
        for view in range(start, stop):
            sums[:] = 0
            for fine in np.flatnonzero(merged == view):
                one, other = (crystals.take(end[fine], axis=1) for end in ends)
                one *= interference[fine % len(interference)]
                add_view(sums, ViewEfficiencies(one, other, geometric), pairs, axial, rows)
            out[view] = sums.T

    run_ranges(threads, layout.views, work, layout.bins * layout.planes)
    return out


def paired_shares(sectors: int, least: int, layout: Layout) -> np.ndarray:
    """Return the (views, bins, 1) share of a bin's pairs that are `least` or more sectors apart."""
    one, other = detector_pairs(layout) * sectors // layout.scanner.detectors
    return _mean_over_views(sector_difference(one, other, sectors) >= least, layout)


def _mean_over_views(fine: np.ndarray, layout: Layout) -> np.ndarray:
    merged, sums = merged_views(len(fine), layout.views), np.zeros((layout.views, layout.bins))
    np.add.at(sums, merged, fine)
    return (sums[..., None] / np.bincount(merged)[:, None, None]).astype(np.float32)


def live_shares(gaps: Gaps, layout: Layout) -> list[np.ndarray]:
    """Return the share of each bin's detector pairs that touch no gap, as one or two factors.

    They have shapes (views, bins, 1) and (planes,).
    """
    live, table = gaps.live(layout.scanner), plane_table(layout)
    one, other = np.take(live.any(axis=0), detector_pairs(layout))
    shares = [_mean_over_views(one & other, layout)]
    if not (rings := live.any(axis=1)).all():
        planes, both = table[table >= 0], np.outer(rings, rings)[table >= 0]
        pairs = np.bincount(planes, minlength=layout.planes)
        shares.append(np.bincount(planes, both, layout.planes) / np.maximum(pairs, 1))
    return [share.astype(np.float32) for share in shares]
