"""Simulates a scan with a table of crystals, pair by pair."""

from dataclasses import replace

import numpy as np

from sdprecon.compute.threads import run_all
from sdprecon.corrections.detector.described import described_detection
from sdprecon.corrections.scatter import Scatter
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import MM_PER_PS
from sdprecon.model.listmode.binning import (
    Coincidences,
    Randoms,
    listmode_measurement,
    with_smooth_background,
)
from sdprecon.model.listmode.detection import Pairs
from sdprecon.model.measurement import Measurement
from sdprecon.projection.filters import Gaussian
from sdprecon.projection.listmode.cells import CellIndexer
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import RayProjector
from sdprecon.projection.projector import make_projector
from sdprecon.projection.psf import Psf
from sdprecon.simulation.acquisition import SCATTER_FWHM_MM, Physics, crystal_efficiencies
from sdprecon.simulation.events import projected_profiles, tof_errors

_SAMPLE = 1e6  # pairs that give the totals, to about a thousandth
_STREAMS = 16  # of random numbers, each for some columns, so that the threads do not matter
_TRUE, _SCATTERED, _RANDOM = range(3)


class ListModeAcquisition:
    """An `Acquisition` in list mode, with the same arguments. Its image is in decays per ml.

    Scatter has its shape in the nearby cylinder, and randoms are the same for all pairs in
    coincidence. Both are multiplied by the crystals' efficiencies.
    """

    def __init__(
        self,
        layout: Layout,
        grid: Grid,
        activity: np.ndarray,
        attenuation_per_mm: np.ndarray,
        physics: Physics,
        threads: int = 1,
        scale: float | None = None,
        compton: Scatter | None = None,
    ) -> None:
        crystals, plain = layout.crystals, replace(layout, tof=None)
        assert crystals is not None
        self._layout, self._threads, self._indexer = layout, threads, CellIndexer(layout)
        mu = attenuation_per_mm * physics.attenuation
        cylinder = make_projector(plain, grid, threads)
        self._survival = np.exp(-np.maximum(cylinder.forward(mu), 0))
        efficiencies = crystal_efficiencies(physics.efficiency_spread, (len(crystals),))
        self._detection = replace(
            described_detection(layout),
            efficiencies=efficiencies.astype(np.float32),
            attenuation=(grid, mu),
        )
        sharp = Psf(layout, grid, physics.psf_fwhm_mm, threads).forward(activity)
        if not sharp.any():
            raise InputError("the phantom has no activity in the scanner's field of view")
        self._projector = RayProjector(
            grid, crystals.centres, 1, grid.radius_mm()[sharp.any(axis=2)].max()
        )
        self._projector.put(sharp)
        smooth = Gaussian(grid, SCATTER_FWHM_MM, threads)(activity)
        if compton:
            self._scatter = compton.sinogram(layout, np.ones((), np.float32), threads)
        else:
            self._scatter = np.maximum(cylinder.forward(smooth), 0)
        if layout.tof:
            shapes = (
                compton.profiles(layout)
                if compton
                else projected_profiles(layout, grid, smooth, threads)
            )
            self._profiles = (shapes / shapes.sum(axis=2, keepdims=True)).reshape(
                -1, layout.tof.bins
            )

        stride = self._detection.stride_for(_SAMPLE)
        self._sizes = np.ones(3)
        sums = [
            self._means(pairs).sum(axis=1, dtype=float)
            for pairs in self._detection.pairs(stride=stride)
        ]
        totals = np.sum(sums, axis=0) * [1, 1, stride]
        if totals.min() <= 0:
            raise InputError("the phantom has no activity in the scanner's field of view")
        coincident, scattered = 1 - physics.random_fraction, physics.scatter_fraction
        shares = coincident * (1 - scattered), coincident * scattered, physics.random_fraction
        self._sizes = physics.counts * np.array(shares) / totals
        self.scale = float(self._sizes[_TRUE]) if scale is None else scale

    def _means(self, pairs: Pairs) -> np.ndarray:
        """The expected trues, scatter and randoms of some pairs, with shape (3, pairs)."""
        lines, detection = pairs.lines, self._detection
        trues = np.maximum(self._projector.integrals(lines), 0) * detection.survival(lines)
        scatter = self._scatter.take(self._indexer(lines).cells)
        randoms = Randoms(detection.efficiencies, 0).of(lines)
        means = np.array([trues * pairs.efficiencies, scatter * pairs.efficiencies, randoms])
        return means * self._sizes[:, None].astype(np.float32)

    def measure(self, seed: int, bed: int = 0) -> Measurement:
        """Draw the events, and return them with their factors and their exact mean background."""
        layout, tof = self._layout, self._layout.tof
        columns = len(self._detection.crystals.columns[1]) - 1
        # The first columns have the most partners after them.
        cuts = np.unique(
            np.rint(columns * (1 - np.sqrt(np.linspace(1, 0, _STREAMS + 1)))).astype(int)
        )
        jobs = [
            lambda n=n: self._draw(range(*cuts[n : n + 2]), np.random.default_rng([seed, bed, n]))
            for n in range(len(cuts) - 1)
        ]
        drawn = [part for parts in run_all(self._threads, jobs) for part in parts]
        prompts = Coincidences(*map(np.concatenate, zip(*drawn, strict=True)))

        duration = float(self._sizes[_TRUE]) / self.scale
        detection = replace(self._detection, scale=duration)
        singles = detection.efficiencies * np.float32(np.sqrt(self._sizes[_RANDOM]))
        randoms = Randoms(singles, tof.bins * tof.bin_ps / 2 if tof else 0)
        data = listmode_measurement(
            layout, detection, prompts, randoms, self._survival, self._threads
        )
        each = self._scatter * np.float32(self._sizes[_SCATTERED] / duration)
        scatter = each * data.factors / self._survival
        tof_scatter = None
        np.add(data.background, scatter, out=np.asarray(data.background))
        if data.tof and data.events:
            cells = data.events.cells(layout.planes)
            shares = self._profiles[cells // layout.planes, data.tof.bins.tof_bin].astype(
                np.float32
            )
            np.add(data.tof.background, scatter.take(cells) * shares, out=data.tof.background)
            tof_scatter = each.take(cells) * shares
        return with_smooth_background(data, each, tof_scatter)

    def _draw(self, columns: range, random: np.random.Generator) -> list[Coincidences]:
        drawn = []
        for pairs in self._detection.pairs(columns=columns):
            running = np.cumsum(self._means(pairs), dtype=float)
            total = running[-1] if len(running) else 0.0
            found = np.searchsorted(running, np.sort(random.random(random.poisson(total))) * total)
            kind, pair = np.divmod(found, max(len(pairs.efficiencies), 1))
            events = Coincidences(pairs.lines.first[pair], pairs.lines.second[pair])
            if self._layout.tof:
                tof_offset_mm = self._tof_offsets_mm(
                    self._detection.lines(*events[:2]), kind, random
                )
                events = events._replace(tof_ps=(tof_offset_mm / MM_PER_PS).astype(np.float32))
            drawn.append(events)
        return drawn

    def _tof_offsets_mm(
        self, lines: Lines, kind: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Each event's measured distance from its line's middle, towards the first crystal."""
        tof, count = self._layout.tof, len(kind)
        assert tof is not None
        length_mm = np.linalg.norm(lines.points[lines.first] - lines.points[lines.second], axis=1)
        trues = length_mm / 2 - self._projector.draw(lines, random)
        trues += tof_errors(count, random) * tof.sigma_mm
        # The cylinder's t is linear in the TOF offset, so two offsets give its origin and sign.
        middle, ahead = (
            self._indexer(lines._replace(tof_offset_mm=np.full(count, mm, np.float32)))
            for mm in (0, 100)
        )
        below = np.cumsum(self._profiles[middle.cells // self._layout.planes], axis=1)
        tof_bin = (below < random.random((count, 1))).sum(axis=1)
        t_mm = (tof_bin + random.random(count) - tof.bins / 2) * tof.bin_mm
        scattered = (t_mm - middle.t_mm) * 100 / (ahead.t_mm - middle.t_mm)
        randoms = (random.random(count) - 0.5) * tof.bins * tof.bin_mm
        return np.choose(kind, [trues, scattered, randoms])
