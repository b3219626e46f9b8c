"""Makes a `Measurement` of events: sorts them, and sums them and their terms in a cylinder."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdprecon.compute.threads import run_parts
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import MM_PER_PS
from sdprecon.model.listmode.detection import Detection
from sdprecon.model.listmode.events import Events
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.projection.listmode.cells import CellIndexer, CellIndices
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import NO_TOF
from sdprecon.projection.tof_bins import TofBins

BYTES_PER_EVENT = 90  # while they are sorted; 40 stay
_TIMES_SAMPLED = 100_000
_MOST_PAIRS = 2e8  # of more, a sample gives the cylinder's factors


class Coincidences(NamedTuple):
    """Events as int32 crystal numbers, and float32 times in ps, positive if nearer to `first`.

    `tof_ps` is empty without TOF. The float32 `counts` say how many events each row stands for, and
    are empty where that is one for all.
    """

    first: np.ndarray
    second: np.ndarray
    tof_ps: np.ndarray = NO_TOF
    counts: np.ndarray = np.zeros(0, np.float32)

    @property
    def weights(self) -> np.ndarray | None:
        """The counts, or None if each row is one event."""
        return self.counts if len(self.counts) else None

    @property
    def total(self) -> int:
        """The number of events."""
        return round(self.counts.sum(dtype=float)) if len(self.counts) else len(self.first)

    def chosen(self, which: np.ndarray) -> Coincidences:
        """Return the events that a mask or a list of indices picks."""
        return Coincidences(*(part[which] if len(part) else part for part in self))


class Randoms(NamedTuple):
    """A pair in coincidence expects the product of its crystals' float32 `singles` as randoms.

    Their times are spread evenly from -`window_ps` to `window_ps`.
    """

    singles: np.ndarray
    window_ps: float

    def of(self, lines: Lines) -> np.ndarray:
        """Return the expected randoms of some pairs."""
        return self.singles.take(lines.first) * self.singles.take(lines.second)


def listmode_measurement(
    layout: Layout,
    detection: Detection,
    prompts: Coincidences,
    randoms: Randoms | None,
    survival: np.ndarray | None,
    threads: int,
) -> Measurement:
    """Return the measurement of the prompts that are in coincidence, with randoms as background.

    `survival` is the attenuation of the cylinder's own lines. Lines that the cylinder does not
    measure are left out of its sinograms, but not of the list.
    """
    events, places, binned, bins = listed_events(layout, detection, prompts, randoms, threads)
    factors, background = _summed_pairs(layout, detection, randoms, threads)
    factors *= 1 if survival is None else survival
    tof = None
    if layout.tof and bins is not None:
        share = _share_of_tof_bin(layout, randoms) * _secants(layout)
        background *= np.minimum(share, np.float32(1 / layout.tof.bins))
        tof = TofCounts(bins, binned, background.ravel()[places.cells])
        background *= layout.tof.bins
    sinogram = np.zeros(layout.shape, np.float32)
    places.add(sinogram, binned)
    return Measurement(layout, sinogram, factors, background, tof, events)


class Listed(NamedTuple):
    """Events, with each one's place in the cylinder, its counts there, and any TOF bin."""

    events: Events
    places: CellIndices
    binned: np.ndarray
    bins: TofBins | None


def listed_events(
    layout: Layout,
    detection: Detection,
    prompts: Coincidences,
    randoms: Randoms | None,
    threads: int,
) -> Listed:
    """Sort the prompts that are in coincidence, and give each its terms. No pair is summed."""
    indexer = CellIndexer(layout)
    kept = prompts.chosen(detection.of(detection.lines(*prompts[:2])) > 0)
    first, second, ps, counts = _sorted(kept, detection.crystals, indexer, layout)
    lines = detection.lines(first, second)._replace(tof_offset_mm=ps * np.float32(MM_PER_PS))
    places = indexer(lines)
    paths = places.cells // layout.planes
    starts = np.searchsorted(paths, np.arange(layout.views * layout.bins + 1))
    plane = (places.cells % layout.planes).astype(np.uint16)
    of_pair = randoms.of(lines) if randoms else np.zeros_like(counts)
    binned, bins, in_tof_bin = counts * places.inside, None, NO_TOF
    if layout.tof:
        t_mm = _spread_over_steps(places.t_mm, lines.tof_offset_mm)
        tof_bin = np.floor(t_mm / layout.tof.bin_mm + layout.tof.bins / 2)
        binned *= (tof_bin >= 0) & (tof_bin < layout.tof.bins)
        bins = TofBins(starts, plane, np.clip(tof_bin, 0, layout.tof.bins - 1).astype(np.uint16))
        in_tof_bin = of_pair * _share_of_tof_bin(layout, randoms)
    factors = detection.of(lines) * detection.survival(lines, threads)
    terms = counts, factors, of_pair, lines.tof_offset_mm, in_tof_bin
    return Listed(Events(detection, starts, first, second, plane, *terms), places, binned, bins)


def _share_of_tof_bin(layout: Layout, randoms: Randoms | None) -> np.float32:
    """A stretch as long as a TOF bin holds this share of a line's randoms."""
    return np.float32(layout.tof.bin_ps / 2 / randoms.window_ps if randoms and layout.tof else 0)


def with_smooth_background(
    data: Measurement, sinogram: np.ndarray, in_tof_bin: np.ndarray | None
) -> Measurement:
    """Add to the events a background that varies slowly from line to line, such as scatter.

    `sinogram` is its size in the cylinder for an efficiency of 1, and with TOF `in_tof_bin` is the
    part of that in each event's TOF bin. The cylinder's own background is left to the caller.
    """
    events = data.events
    assert events is not None
    efficiencies = events.detection.of(events.lines(False))
    cells = events.cells(data.layout.planes)
    line, binned = events.background + efficiencies * sinogram.ravel()[cells], NO_TOF
    if in_tof_bin is not None:
        secants = _secants(data.layout).ravel()
        binned = events.tof_background + efficiencies * in_tof_bin / secants[cells % len(secants)]
    return replace(data, events=replace(events, background=line, tof_background=binned))


def _secants(layout: Layout) -> np.ndarray:
    """The (bins, planes) length of a TOF bin along its line, over its transaxial width."""
    return np.hypot(1, layout.slopes()[:, layout.segment_of_plane()]).astype(np.float32)


def _spread_over_steps(t_mm: np.ndarray, tof_offset_mm: np.ndarray) -> np.ndarray:
    """Spread the positions of rounded times evenly over their step.

    Otherwise one TOF bin of the cylinder would take two steps and the next only one, and the test
    of fit would see a comb.
    """
    sample = tof_offset_mm[:: len(tof_offset_mm) // _TIMES_SAMPLED + 1]
    values = np.unique(np.abs(sample))
    if not 2 < len(values) < len(sample) / 10:
        return t_mm
    shifts = np.random.default_rng(0).random(len(t_mm), np.float32) - np.float32(0.5)
    return t_mm + shifts * np.median(np.diff(values))


def _sorted(
    events: Coincidences, crystals: Crystals, indexer: CellIndexer, layout: Layout
) -> Coincidences:
    """The events by path and then by their two columns. Without TOF, those of one pair merge."""
    members, starts = crystals.columns
    columns, longest = len(starts) - 1, int(np.diff(starts).max())
    column, place = np.empty((2, len(members)), np.int64)
    column[members] = np.repeat(np.arange(columns), np.diff(starts))
    place[members] = np.arange(len(members)) - starts[column[members]]
    turned = column[events.first] > column[events.second]
    first = np.where(turned, events.second, events.first)
    second = np.where(turned, events.first, events.second)
    keys = indexer(Lines(crystals.centres, first, second, NO_TOF)).cells // np.int64(layout.planes)
    for digits, base in ((column, columns), (place, longest)):
        for crystal in (first, second):
            keys *= base
            keys += digits[crystal]
    if not layout.tof:
        _, order, pair = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.bincount(pair, events.weights)
        return Coincidences(first[order], second[order], NO_TOF, counts.astype(np.float32))
    order = np.argsort(keys, kind="stable")
    ps = np.where(turned, -events.tof_ps, events.tof_ps)
    found = Coincidences(first, second, ps, events.counts).chosen(order)
    return found if len(found.counts) else found._replace(counts=np.ones(len(order), np.float32))


def _summed_pairs(
    layout: Layout, detection: Detection, randoms: Randoms | None, threads: int
) -> np.ndarray:
    """The cylinder's efficiencies and randoms. Threads take different views, so they never meet."""
    sums, indexer = np.zeros((2, *layout.shape), np.float32), CellIndexer(layout)
    stride = detection.stride_for(_MOST_PAIRS)

    def work(part: int) -> None:
        for pairs in detection.pairs(np.arange(layout.views) % threads == part, stride):
            places = indexer(pairs.lines)
            places.add(sums[0], pairs.efficiencies)
            if randoms:
                places.add(sums[1], randoms.of(pairs.lines) * np.float32(stride))

    run_parts(threads, work)
    return sums
