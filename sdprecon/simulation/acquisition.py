"""Simulates the scan of a phantom, from its activity to its counts.

It models blur, attenuation, crystal efficiencies, scatter, randoms and Poisson noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.normalisation import Efficiencies
from sdprecon.corrections.scatter import Scatter
from sdprecon.errors import InputError
from sdprecon.geometry.grid import Grid, Triple
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement
from sdprecon.model.system import view_blocks
from sdprecon.projection.filters import Gaussian
from sdprecon.projection.projector import make_projector
from sdprecon.projection.psf import Psf
from sdprecon.simulation.events import EventSource, projected_profiles

SCATTER_FWHM_MM = 100.0
_SCANNER_SEED = 710  # the crystals belong to the scanner, so noise realisations share them
_ROUNDING = 1e-4  # of the largest line integral on a path: the 3D projector's noise lies below


@dataclass(frozen=True)
class Physics:
    """The settings of a simulated scan of one bed position.

    With T, S and R the expected totals of trues, scatter and randoms:

        counts = T + S + R
        scatter_fraction = S / (T + S)
        random_fraction = R / (T + S + R)

    Note that the two fractions have different denominators. `psf_fwhm_mm` is the width of a
    Gaussian blur of the image, as one number or one for each of x, y and z. Deep crystals add
    their own. Above 0, `efficiency_spread` is the standard deviation of the logarithm of the
    crystals' efficiencies, whose expected value is 1. Without `noise` the counts equal their means,
    but TOF data always has noise.
    """

    counts: float
    scatter_fraction: float = 0.0
    random_fraction: float = 0.0
    psf_fwhm_mm: float | Triple = 0.0
    attenuation: bool = True
    efficiency_spread: float = 0.0
    noise: bool = True


def crystal_efficiencies(spread: float, shape: tuple[int, ...]) -> np.ndarray:
    """Return log-normal efficiencies whose expected value is 1. They are the same in every call."""
    return np.random.default_rng(_SCANNER_SEED).lognormal(-(spread**2) / 2, spread, shape)


class Acquisition:
    """The expected sinograms of one bed position, from which `measure` draws the counts.

    `activity` (in any unit) and `attenuation_per_mm` (in 1/mm, not 1/cm) have the grid's shape (x,
    y, z). The sinograms `factors`, `trues` and `scatter` are float32 (views, bins, planes), and
    `randoms` is the expected number of randoms in each of their elements. `factors` holds the
    attenuation and the efficiencies, so that

        trues = factors * (line integrals in mm of the blurred scale * activity)

    The scatter has the shape of `compton` if that is given, and otherwise of the projection of the
    activity after a Gaussian blur of 100 mm FWHM. Either is multiplied by the efficiencies.

    By default `scale` is chosen to give the counts that `physics` asks for. If `scale` is given, as
    it is when bed positions must share one, the factors change instead, as a longer scan would
    change them. With the acquisition of a `whole` phantom, this one is of a part of its activity.
    It then has the whole's scale, its share of the trues and the scatter, and no randoms.
    """

    scale: float
    _gains: tuple[float, float]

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
        whole: Acquisition | None = None,
    ) -> None:
        self._layout, self._grid, self._physics, self._threads = layout, grid, physics, threads
        self._sharp = Psf(layout, grid, physics.psf_fwhm_mm, threads).forward(activity)
        self._smooth, self._compton = Gaussian(grid, SCATTER_FWHM_MM, threads)(activity), compton
        self.factors = np.empty(layout.shape, np.float32)
        self.trues = np.empty_like(self.factors)
        if compton:
            self.scatter = compton.sinogram(layout, np.ones((), np.float32), threads)
        else:
            self.scatter = np.empty_like(self.factors)
        self._project(attenuation_per_mm)

        if whole:
            self.scale, self._gains = whole.scale, whole._gains
        else:
            self._gains = self._gains_for(physics)
            self.scale = self._gains[0] if scale is None else scale
        self.factors *= self._gains[0] / self.scale
        self.trues *= self._gains[0]
        self.scatter *= self._gains[1]
        self.randoms = 0.0 if whole else physics.counts * physics.random_fraction / self.trues.size

    def _gains_for(self, physics: Physics) -> tuple[float, float]:
        """The factors that bring the trues and the scatter to their totals."""
        trues, scatter = (float(a.sum(dtype=np.float64)) for a in (self.trues, self.scatter))
        if trues <= 0:
            raise InputError("the phantom has no activity in the scanner's field of view")
        if scatter <= 0:
            raise InputError("the phantom has no matter near the scanner, so nothing scatters")
        coincident = physics.counts * (1 - physics.random_fraction)
        share = physics.scatter_fraction
        return coincident * (1 - share) / trues, coincident * share / scatter

    def _project(self, attenuation_per_mm: np.ndarray) -> None:
        layout, physics = self._layout, self._physics
        projector = make_projector(replace(layout, tof=None), self._grid, self._threads)
        efficiencies = None
        if spread := physics.efficiency_spread:
            shape = layout.scanner.detectors, layout.scanner.rings
            efficiencies = Efficiencies(layout, crystal_efficiencies(spread, shape))
        images = (attenuation_per_mm * physics.attenuation, self._sharp)

        def fill(views: np.ndarray) -> None:
            mu_integral, sharp = (projector.forward(image, views) for image in images)
            smooth = (
                self.scatter[views] if self._compton else projector.forward(self._smooth, views)
            )

            def work(start: int, stop: int) -> None:
                for n, view in enumerate(views[start:stop], start):
                    efficiency = efficiencies.of_view(view) if efficiencies else 1
                    self.factors[view] = np.exp(-np.maximum(mu_integral[n], 0)) * efficiency
                    real = sharp[n] > _ROUNDING * sharp[n].max(axis=1, keepdims=True)
                    self.trues[view] = self.factors[view] * sharp[n] * real
                    self.scatter[view] = np.maximum(smooth[n], 0) * efficiency

            run_ranges(self._threads, len(views), work, mu_integral[0].size)

        for views in view_blocks(layout):
            fill(views)

    def measure(self, seed: int, bed: int = 0) -> Measurement:
        """Draw the counts, and return them with their factors and background (scatter + randoms).

        Call this only once: the result is written into the memory of `trues` and `scatter`, and
        those attributes are deleted. The same `seed` and `bed` give the same random numbers for any
        number of threads.
        """
        layout, counts, background = self._layout, self.trues, self.scatter
        del self.trues, self.scatter
        events = None
        if layout.tof is not None:
            if self._compton:
                profiles = self._compton.profiles(layout).astype(float)
            else:
                profiles = projected_profiles(layout, self._grid, self._smooth, self._threads)
            events = EventSource(layout, self._grid, self._sharp, profiles)

        def work(start: int, stop: int) -> None:
            for view in range(start, stop):
                # A stream for each view makes the counts independent of the number of threads.
                random = np.random.default_rng([seed, bed, view])
                if events is not None:
                    counts[view] = events.draw(
                        view, counts[view], background[view], self.randoms, random
                    )
                background[view] += self.randoms
                if events is None:
                    mean = counts[view] + background[view]
                    counts[view] = random.poisson(mean) if self._physics.noise else mean

        run_ranges(self._threads, layout.views, work, counts[0].size)
        tof = events.collected() if events else None
        return Measurement(layout, counts, self.factors, background, tof)
