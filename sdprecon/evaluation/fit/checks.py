"""The figures of the test of fit. A check fails only if its misfit is both certain and large."""

import math
from typing import Any, NamedTuple

import numpy as np

from sdprecon.evaluation.fit.diagnosis import map_remedies, remedies
from sdprecon.evaluation.fit.diagnosis.search import MAP_SEARCHES, maps_with_background
from sdprecon.evaluation.fit.misfit.coarse import Figure, figure
from sdprecon.evaluation.fit.misfit.strips import Strips
from sdprecon.evaluation.fit.misfit.trials import Remedy, Trial
from sdprecon.evaluation.fit.modelled import ATTENUATION, Modelled, slabs_of
from sdprecon.evaluation.fit.sums import Pair, Sums

SIGMAS = 5.0
LIMITS = {
    "image": 0.2,
    "sinogram": 0.03,
    "radial": 0.015,
    "views": 0.025,
    "planes": 0.06,
    "centre": 0.35,
    "poisson": 0.02,
    "smoothness": 0.06,
    "air": 0.025,
    "map": 0.04,
    "background": 0.06,
    "scatter_scale": math.log(1.6),
    "tof_profile": 0.12,
    "tof_direction": 0.7,
}
_SCALE_ERROR = 0.09  # of the physics of scatter
_PRIORS_BIAS = 600  # a sensible prior blurs by the square root of this over the trues
_IMAGE_CELLS = 24, 3  # columns across the object, and the fewest bins in one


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


def run_checks(sums: Sums, given: Trial, modelled: Modelled) -> dict[str, Check]:
    """Return each check that applies to this kind of data, by its name in the manual."""
    evidence, strips, model = given.evidence, given.evidence.strips, given.model
    noise, trues = strips.dispersion, strips.total
    left = given.cells.sum(axis=1), given.summed_variance, trues
    found = {
        "image": _image(sums, given),
        "sinogram": model.misfit(*left, LIMITS["sinogram"]),
        "radial": model.profile_misfit(*left, 0, strips.peak_error * strips.peak_share / 4),
        "views": model.profile_misfit(*left, 1),
        "centre": Figure(0, 0),
        # Noise-free data is not Poisson either, but it is smooth, and passes.
        "poisson": Figure(
            sums.bin_noise.roughness() if noise != 1 else 0.0, abs(sums.bin_noise.sigmas())
        ),
        "smoothness": Figure(sums.path_noise.roughness(noise), sums.path_noise.sigmas(noise)),
    }
    if sums.layout.planes > 1:
        found["planes"] = misfit(
            planes_refitted(sums), trues, noise, strips.peak_error * strips.peak_share
        )
    if evidence.matter is not None and evidence.air.has_outline:
        found["air"] = evidence.air.excess(evidence.matter)
    found |= _of_the_terms(given, modelled)
    if modelled.scatter_scale is not None:
        size = abs(math.log(max(modelled.scatter_scale, 1e-3)))
        found["scatter_scale"] = Figure(size, size / _SCALE_ERROR)
    if depths := evidence.depths:
        if depths.has_profile:
            found["tof_profile"] = depths.profile_misfit(*given.for_depths)
        found["tof_direction"] = depths.direction(*given.for_depths)
    return {name: Check(float(f.size), LIMITS[name], float(f.sigmas)) for name, f in found.items()}


def _of_the_terms(given: Trial, modelled: Modelled) -> dict[str, Figure]:
    """These checks try a remedy, and so find a fault that is too slight for the general ones."""
    (level,) = remedies.background(given)
    size = remedies.background_change(level.trial, given)
    sigmas = level.trial.certainty(given)
    if modelled.has("delayeds"):  # they are as noisy as the randoms among the prompts
        sigmas /= math.sqrt(1 + level.trial.noise_share(given))
    # Fewer counts cannot tell the size of the change, even if they prefer another shape.
    sigmas = min(sigmas, size * math.sqrt(given.evidence.equivalent_counts))
    found = {"background": Figure(size, sigmas)}
    for centred in remedies.offset(level.trial):
        found["centre"] = Figure(abs(centred.value), centred.trial.certainty(level.trial))
    searches = (*MAP_SEARCHES, map_remedies.water_added, map_remedies.cold_body)
    is_unknown = modelled.has("factors") and not modelled.has(*ATTENUATION)
    if tried := [] if is_unknown else maps_with_background(given, level.trial, searches):
        best = max(tried, key=lambda remedy: _certainty(remedy, level.trial))
        size = map_remedies.attenuation_change(best.trial, level.trial)
        found["map"] = Figure(size, _certainty(best, level.trial))
    return found


def _certainty(remedy: Remedy, level: Trial) -> float:
    """The scale of a round body's map hardly shows, so slight errors can suggest a large change."""
    return remedy.trial.certainty(level) / (2 if remedy.kind == "map scale" else 1)


def _image(sums: Sums, given: Trial) -> Figure:
    """The misfit before the refit, in the projected views."""
    strips, (columns, least) = given.evidence.strips, _IMAGE_CELLS
    width = max(2 * strips.object_mm / columns, least * strips.bin_mm, 20.0)
    places = sums.layout.radial_mm() / width
    middles = np.arange(np.floor(places.min()), places.max() + 1)
    windows = np.maximum(1 - np.abs(places[:, None] - middles), 0)
    rows = np.cumsum([0, *map(len, sums.projected[:-1])])
    counts, background, _, trues = (np.add.reduceat(each, rows) @ windows for each in sums.paths)
    # An image cannot be negative, so noise leaves a haze in the air. That is expected.
    dim = trues**2 < 0.25 * trues * np.vdot(trues, trues) / max(trues.sum(), 1e-300)
    trues[dim] *= np.clip((counts - background)[dim].sum() / (trues[dim].sum() + 1e-300), 0, 1)
    total = strips.total * len(sums.paths.counts) / sums.taken.sum()
    noise = strips.dispersion * np.square(windows).sum() / len(windows)
    allowed = math.sqrt(LIMITS["image"] ** 2 + _PRIORS_BIAS * strips.dispersion / strips.total)
    return misfit(Pair(counts, trues + background), total, noise, allowed)


def shortfall(strips: Strips) -> float:
    """Give the share of the object's trues that the image lacks, or 0 if that is not certain."""
    weights, counts, net = (
        a.sum(axis=2, dtype=float) for a in (strips.trues, strips.counts, strips.net)
    )
    lacking = np.vdot(weights, net - weights)
    noise = math.sqrt(strips.dispersion * np.vdot(weights**2, counts))
    return float(lacking / np.vdot(weights, net)) if lacking > SIGMAS * noise else 0.0


def planes_refitted(sums: Sums) -> Pair:
    """Give the planes' totals, with the trues scaled slab by slab, as another image could do."""
    planes, summing = sums.planes, slabs_of(sums.layout)[0]
    net, trues = (planes.counts - planes.background) @ summing, planes.trues @ summing
    usual = max(net.sum(), 0) / max(trues.sum(), 1e-300)
    scales = np.clip(net / np.maximum(trues, 1e-300), 0, 2 * usual)
    return Pair(planes.counts, planes.trues * (summing @ scales) + planes.background)


def misfit(pair: Pair, trues: float, noise: float, allowed: float = 0.0) -> Figure:
    """Return the root mean square of the relative residuals, less what noise explains.

    size^2 = sum(((counts - expected)^2 - variance) / level) / trues. A cell's level is its mean,
    raised by a quarter of the average cell's, so that nearly empty cells do not decide.
    """
    mean = (pair.counts + pair.expected) / 2
    floor = 0.25 * mean.mean() + 1e-300
    level, variance = mean + floor, noise * mean
    # A level rises with its own cell's noise. By Stein's identity for Poisson counts, this sum has
    # the same mean as the squares all the same.
    weights = (pair.expected + floor) / (level + noise / 2) / level
    usual = noise * float((pair.expected * weights).sum())
    spread = (variance / level * (2 * variance + noise**2) / level).sum()
    return figure((pair.counts - pair.expected) / np.sqrt(level), usual, spread, trues, allowed)
