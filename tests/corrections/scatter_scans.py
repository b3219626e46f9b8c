"""Scans of labelled events, binned in any layout, for the tests of scatter."""

import functools
from dataclasses import dataclass

import numpy as np
import photon_transport
from geometries import distance, layout_of, places

from sdprecon.corrections.attenuation import per_mm, survival
from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.corrections.scatter import estimate_scatter
from sdprecon.datasets.events.chunks import EventChunk
from sdprecon.datasets.events.sinks import Histogram
from sdprecon.formats.images import read_image
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.scanner import Energy
from sdprecon.model.measurement import Measurement, TofCounts

PLACEMENT = Placement()
SMALL = {
    "detectors": 192,
    "radius_mm": 260,
    "rings": 20,
    "ring_pitch_mm": 8,
    "bins": 121,
    "span": 3,
}
FAST_TOF = {"bins": 25, "bin_ps": 160, "fwhm_ps": 214}
DECAYS, GRID = 1_500_000, Grid((88, 88, 70), (2.5, 2.5, 4))


@dataclass
class Labelled:
    """Events with the number of times that each scattered."""

    scanner: dict
    energy: Energy
    mu: Image
    rows: np.ndarray
    turns: np.ndarray

    def layout(self, **changes):
        return layout_of(self.scanner, **changes)

    def binned(self, layout, chosen):
        """The sinogram of the chosen events, and their list of TOF bins."""
        rows, histogram = self.rows[chosen].astype(np.int32).T, Histogram(layout)
        crystals = rows[[0, 2]] * layout.scanner.detectors + rows[[1, 3]]
        tof_bin = rows[4] + layout.tof.bins // 2 if layout.tof else None
        histogram.add(0, EventChunk(np.ascontiguousarray(crystals), tof_bin=tof_bin))
        return histogram.finish(1)

    def measurement(self, layout, chosen=np.s_[:]):
        """The data and its efficiencies."""
        counts, listed = self.binned(layout, chosen)
        efficiencies = geometric_efficiencies(layout)
        factors = survival(self.mu, layout, PLACEMENT, []) * efficiencies
        tof = None
        if listed:
            tof = TofCounts(listed.bins(layout), listed.counts, np.zeros_like(listed.counts))
        return Measurement(layout, counts, factors, np.zeros_like(counts), tof), efficiencies

    def scattered(self, layout):
        return self.binned(layout, self.turns > 0)[0]

    def estimate(self, data, efficiencies, threads=1):
        """The estimate and its sinogram."""
        scatter = estimate_scatter(data, efficiencies, self.mu, PLACEMENT, self.energy, threads)
        return scatter, scatter.sinogram(data.layout, efficiencies, threads)


def image_of(values, grid=GRID):
    return Image(np.asarray(values, np.float32), PLACEMENT.affine(grid))


@functools.cache
def transported():
    """Our own Monte Carlo: a small scanner, a wide window, and an object longer than the rings."""
    energy, layout = Energy(350, 650, 0.2), layout_of(SMALL, tof=FAST_TOF)
    mu = image_of(photon_transport.MU * photon_transport.in_cylinder(*places(GRID)))
    found = photon_transport.events(layout, energy, DECAYS, np.random.default_rng(1))
    return Labelled(SMALL | {"view_mashing": 3}, energy, mu, *found)


def simset(folder):
    """One of the scans that SimSET made of a D710."""
    with np.load(folder / "events.npz") as stored:
        rows, turns = stored["events"], stored["scatters"]
    mu = per_mm(read_image(folder / "mu_per_cm.nii.gz"), "1/cm", [])
    scanner = {"preset": "d710", "view_offset_deg": 0, "view_mashing": 8}
    return Labelled(scanner, Energy(425, 650, 0.11), mu, rows, turns)


def cells(sinogram, views, bins):
    """Sums over all planes, in `views` groups of views and in runs of `bins` bins."""
    summed = sinogram.sum(axis=2, dtype=float)[:, : sinogram.shape[1] // bins * bins]
    return summed.reshape(views, len(summed) // views, -1, bins).sum(axis=(1, 3))


def beyond_noise(expected, counts):
    """The relative L2 error that is left when the counts' Poisson noise is taken away."""
    noise = counts.sum() / np.square(counts).sum()
    return np.sqrt(max(distance(expected, counts) ** 2 - noise, 0))
