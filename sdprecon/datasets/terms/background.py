"""The terms that add to the expected counts."""

from dataclasses import replace

import numpy as np

from sdprecon.corrections.randoms import randoms_from_singles, smooth_delayeds
from sdprecon.datasets.sparse_tof import TofList
from sdprecon.datasets.terms.geometry import Geometry
from sdprecon.datasets.terms.options import options
from sdprecon.datasets.terms.separate import held
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.detectors import has_own_bins
from sdprecon.model.measurement import TofCounts, TofFactors, dead_lines
from sdprecon.system.first_release import reads_as_first_release
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads

BACKGROUNDS = "background", "additive", "randoms", "delayeds", "scatter"
_COUNTED_AS = {"additive": "background", "delayeds": "randoms"}


def read_background(
    terms: dict[str, Sinogram],
    geometry: Geometry,
    factors: tuple[np.ndarray, TofFactors | None],
    listed: TofList | None,
    doubts: list[str],
) -> tuple[np.ndarray, TofCounts | None, dict[str, Sinogram]]:
    """Give the background summed over TOF bins, and the listed TOF bins, each with its own.

    The third value has the `randoms`, `scatter` and other `background`, if they are asked for.
    """
    apart: dict[str, np.ndarray] = {}
    layout, (shared, own), total = geometry.layout, factors, None
    each = np.zeros(0 if listed is None else len(listed.line), np.float32)
    for key in (key for key in BACKGROUNDS if key in terms):
        term, inside = terms[key], key == "additive"
        if layout.tof and term.tof_bins == 1 and term.files and key not in ("randoms", "delayeds"):
            doubts.append(f"{key} has no TOF axis, and is spread evenly over the TOF bins")
        if key == "delayeds":
            term = _randoms(term, shared, geometry)
        elif inside and own and layout.tof:
            term, inside = _multiplied(term, own, layout.tof.bins), False
        if listed is None:
            values = term.block()
        else:
            values, sampled = listed.sample(term, layout)
            each += sampled * shared.reshape(-1)[listed.line] if inside else sampled
        if inside:
            values *= shared
        if options().separate:
            name = _COUNTED_AS.get(key, key)
            apart[name] = values + apart.get(name, 0)
        total = values if total is None else np.add(total, values, out=total)
    if total is None:
        total = np.zeros(layout.shape, np.float32)
    tof = TofCounts(listed.bins(layout), listed.counts, each, own) if listed else None
    return total, tof, held(apart)


def _randoms(delayeds: Sinogram, factors: np.ndarray, geometry: Geometry) -> Sinogram:
    layout, threads = geometry.layout, choose_threads(options().threads)

    def read(_: int) -> np.ndarray:
        counts, live = delayeds.summed(), ~dead_lines(factors)
        with progress_bar("randoms", None):
            if reads_as_first_release() or not has_own_bins(layout):
                return smooth_delayeds(counts, live)
            return randoms_from_singles(counts, live, layout, threads, geometry.gaps)

    return Sinogram(delayeds.name, read)


def _multiplied(term: Sinogram, factors: TofFactors, tof_bins: int) -> Sinogram:
    def read(tof_bin: int) -> np.ndarray:
        share = np.float32(term.tof_bins / tof_bins)
        return term.block(tof_bin % term.tof_bins) * share * factors.block(tof_bin)

    return replace(term, read=read, tof_bins=tof_bins)
