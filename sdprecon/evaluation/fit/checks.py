"""The figures of the test of fit. A check fails only if its misfit is both certain and large."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.evaluation.fit.sums import Pair, Sums

SIGMAS = 5.0
_LIMITS = {
    "image": 0.2,
    "sinogram": 0.03,
    "radial": 0.015,
    "views": 0.025,
    "planes": 0.06,
    "centre": 0.35,
    "poisson": 0.02,
    "smoothness": 0.06,
    "air": 0.025,
    "tof_profile": 0.12,
    "tof_direction": 0.7,
}
_POISSON = 0.1, 2.0  # dispersions that pass; an image that follows the noise lowers it
# Of an image's error above _SLIGHT, refitting leaves the share _LEFT_BEHIND in the residuals.
_LEFT_BEHIND, _SLIGHT = 0.15, 0.04

Figure = tuple[float, float]  # a size, and its sigmas


class Check(NamedTuple):
    """`size` is the misfit that noise does not explain, and `sigmas` says how certain it is."""

    size: float
    limit: float
    sigmas: float

    @property
    def ok(self) -> bool:
        return not (self.size > self.limit and self.sigmas > SIGMAS)

    def record(self) -> dict[str, Any]:
        """Return the check as run.json has it."""
        return {"ok": self.ok, **{name: float(f"{v:.3g}") for name, v in self._asdict().items()}}


def run_checks(sums: Sums, in_air: np.ndarray | None) -> dict[str, Check]:
    """Return each check that applies to this kind of data, by its name in the manual."""
    counts, refitted = sums.cells.counts, sums.refitted
    noise = true_dispersion(sums)
    trues = max(sums.trues, counts.sum() - sums.background.sum(), 1e-3 * counts.sum(), 1e-300)
    offset, error = radial_offset(sums)
    found = {
        "image": misfit(sums.cells, trues, noise),
        "sinogram": misfit(Pair(counts, refitted), trues, noise),
        "radial": misfit(Pair(counts.sum(0), refitted.sum(0)), trues, noise),
        "views": misfit(Pair(counts.sum(1), refitted.sum(1)), trues, noise),
        "centre": (abs(offset), abs(offset) / error),
        # Noise-free data is not Poisson either, but it is smooth, and passes.
        "poisson": (
            sums.bin_noise.roughness() if noise != 1 else 0.0,
            abs(sums.bin_noise.sigmas()),
        ),
        "smoothness": (sums.path_noise.roughness(noise), sums.path_noise.sigmas(noise)),
    }
    if len(sums.planes.counts) > 1:
        scale = sums.planes.counts.sum() / max(sums.planes.expected.sum(), 1e-300)
        found["planes"] = misfit(
            Pair(sums.planes.counts, scale * sums.planes.expected), trues, noise
        )
    if in_air is not None:
        found["air"] = excess(sums, sums.coarse.cells(1.0 * ~in_air[sums.views]) == 0, trues)
    if sums.tof is not None:
        found["tof_profile"] = misfit(sums.tof, max(sums.tof.counts.sum(), 1e-300), noise)
    if sums.tof_moments is not None:
        found["tof_direction"] = _tof_direction(sums, *sums.tof_moments, noise)
    image_fault = max(found["image"][0] - found["sinogram"][0] - _SLIGHT, 0)
    leeway = dict.fromkeys(
        ("sinogram", "radial", "views", "planes", "tof_profile"), _LEFT_BEHIND * image_fault
    )
    return {
        name: Check(float(size), _LIMITS[name] + leeway.get(name, 0), float(sigmas))
        for name, (size, sigmas) in found.items()
    }


def true_dispersion(sums: Sums) -> float:
    """Return 1, or the measured dispersion of counts that are plainly not Poisson."""
    noise = sums.bin_noise
    low, high = _POISSON
    plain = not low < noise.dispersion < high and abs(noise.sigmas()) > SIGMAS
    return max(noise.dispersion, 1e-100) if plain else 1.0


def misfit(pair: Pair, trues: float, noise: float) -> Figure:
    """Return the root mean square of the relative residuals, less what noise explains.

    size^2 = sum(((counts - expected)^2 - variance) / level) / trues. A cell's level is its mean,
    raised by a quarter of the average cell's, so that nearly empty cells do not decide.
    """
    mean = (pair.counts + pair.expected) / 2
    floor = 0.25 * mean.mean() + 1e-300
    level, variance = mean + floor, noise * mean
    squares = float(((pair.counts - pair.expected) ** 2 / level).sum())
    # A level rises with its own cell's noise. By Stein's identity for Poisson counts, this sum has
    # the same mean as `squares` all the same.
    weights = (pair.expected + floor) / (level + noise / 2) / level
    usual = max(noise * float((pair.expected * weights).sum()), 1e-300)
    spread = math.sqrt((variance / level * (2 * variance + noise**2) / level).sum()) + 1e-300
    # The cube root makes a chi-square nearly Gaussian (Wilson and Hilferty 1931).
    sigmas = 3 * usual / spread * ((squares / usual) ** (1 / 3) - 1)
    return math.sqrt(max(squares - usual, 0) / trues), sigmas


def excess(sums: Sums, cells: np.ndarray, trues: float) -> Figure:
    """Return the counts above the background in a mask of cells, as a share of the trues."""
    counts, background = sums.cells.counts[cells].sum(), sums.background[cells].sum()
    spread = math.sqrt(true_dispersion(sums) * (counts + background) / 2) + 1e-300
    return max(counts - background, 0) / trues, (counts - background) / spread


def radial_offset(sums: Sums) -> tuple[float, float]:
    """Return the number of bins by which the counts lie above the model's, and its standard error.

    An image that moves shifts each view by a cos(phi) + b sin(phi). A constant shift is the
    sinogram's own.
    """
    coarse, centres = sums.coarse, []
    for values in (sums.cells.counts, sums.refitted):
        # Only without attenuation is the centre of a view that of the image.
        mass = (values - sums.background) / np.where(coarse.factors > 0, coarse.factors, np.inf)
        centres.append(((mass * coarse.radial_bins).sum(axis=1), mass.sum(axis=1)))
    (counted, counts), (modelled, expected) = centres
    if len(counts) < 16 or not min(counts.min(), expected.min()) > 0:
        return 0.0, math.inf
    terms = np.stack([np.ones(len(counts)), np.cos(coarse.angles), np.sin(coarse.angles)], 1)
    inverse, shifts = np.linalg.pinv(terms), counted / counts - modelled / expected
    variance = np.square(shifts - terms @ inverse @ shifts).sum() / (len(counts) - 3)
    return float(inverse[0] @ shifts), math.sqrt(variance * inverse[0] @ inverse[0]) + 1e-9


def _tof_direction(sums: Sums, t_sums: np.ndarray, squares: np.ndarray, noise: float) -> Figure:
    """Regress the cells' sums of t on those that the coarse image, made without TOF, predicts.

    The slope is near 1, and negative if the TOF bins run the other way. The size is 1 - slope.
    """
    predicted = sums.coarse.forward(sums.coarse_image * sums.coarse.t_mm)
    weights = predicted / (squares + 0.25 * squares.mean() + 1e-300)
    scale = max(float((weights * predicted).sum()), 1e-300)
    size = max(1 - float((weights * t_sums).sum()) / scale, 0.0)
    return size, size * scale / math.sqrt(noise * (weights**2 * squares).sum() + 1e-300)
