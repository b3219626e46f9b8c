"""Changes of the attenuation that are tried on the coarse model. Each returns its best."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdprecon.evaluation.fit.misfit.matter import Matter, Move, centre_mm, missing_water
from sdprecon.evaluation.fit.misfit.trials import Remedy, Trial, fitted
from sdprecon.geometry.grid import triple

_PROBE_MM, _FINEST_MM, _FAR_MM = 8.0, 1.0, 32.0
_WORTH_A_SEARCH = 3.0  # sigmas
_WORTH_FILLING = 40  # a misfit
_COLD_RIM_MM = 12.0  # a skull, or the wall of a phantom
_AS_GOOD = 4  # a misfit
_LEAST_SCALING = 0.12  # small errors of the scatter look like less than this
_MOST_STEPS = 20


def attenuation_change(trial: Trial, before: Trial) -> float:
    """Give the root mean square of the relative change in the factors, over the trues."""
    logs = np.log(trial.gain / before.gain)
    return float(np.sqrt(np.average(logs**2, weights=trial.evidence.strips.shape)))


def _moved(trial: Trial, move: Move) -> Remedy:
    assert trial.matter is not None
    kind = "mirror" if move.flips else "shift"
    return Remedy(kind, move, replace(trial, matter=trial.matter.moved(move)))


def _misfit(remedy: Remedy) -> float:
    return remedy.trial.misfit


def _axes(trial: Trial) -> range:
    return range(3 if trial.background.shape[2] > 1 else 2)


def mirrored(trial: Trial) -> Iterator[Remedy]:
    """A symmetric object fits several mirrorings. That of two axes is a position, and likelier."""
    if trial.matter is None:
        return
    flips = [each for count in (2, 1) for each in itertools.combinations(_axes(trial), count)]
    tried = [_moved(trial, Move(each)) for each in flips]
    least = min(map(_misfit, tried))
    yield next(r for r in tried if _misfit(r) <= least + max(0.05 * (trial.misfit - least), 0))


def shifted(trial: Trial) -> Iterator[Remedy]:
    """Search by steps along the axes, from where the map is or from the emission's centre."""
    if trial.matter is None:
        return
    strips, units = trial.evidence.strips, np.eye(3)[_axes(trial)]
    apart_mm = (
        centre_mm(strips, np.maximum(strips.net, 0) * strips.shape) - trial.matter.centre_mm()
    )
    # A long shift would spread one end slab over all the others, and so prove little.
    most_mm = np.array([np.inf, np.inf, round(0.4 * strips.slab_mm * strips.net.shape[2])])
    tried: dict[tuple[float, float, float], Remedy] = {}

    def at(shift_mm: np.ndarray) -> Remedy:
        if (key := triple(np.clip(shift_mm, -most_mm, most_mm))) not in tried:
            tried[key] = _moved(trial, Move((), key))
        return tried[key]

    def cost(remedy: Remedy) -> float:
        """Of shifts that do equally well, the shortest wins."""
        length = np.linalg.norm(remedy.value.shift_mm) / strips.object_mm
        return remedy.trial.misfit + length * (20 + 0.3 * max(remedy.trial.misfit, 0))

    starts = [*(_PROBE_MM * units), *(-_PROBE_MM * units)]
    starts += [way * _FAR_MM * unit for way in (-1, 1) for unit in units[2:]]
    if np.linalg.norm(apart_mm) > 2 * _PROBE_MM:
        starts += [np.rint(apart_mm), np.rint(apart_mm) * [1, 1, 0]]
    best, step = min(map(at, starts), key=cost), _PROBE_MM
    for _ in range(_MOST_STEPS if best.trial.sigmas_below(trial) > _WORTH_A_SEARCH else 0):
        here = np.array(best.value.shift_mm)
        nearby = min((at(here + step * way) for way in (*units, *-units)), key=cost)
        if cost(nearby) < cost(best):
            best = nearby
        elif (step := step / 2) < _FINEST_MM:
            # While all the activity lies within the map, many shifts fit. Take the middle one.
            for way in (*units[:2], *units[:2]):
                here = np.array(best.value.shift_mm)
                low, high = (_misfit(at(here + n * _PROBE_MM * way)) for n in (-1, 1))
                bend = max(low + high - 2 * _misfit(best), abs(low - high), 1e-9)
                middle = at(here + np.rint(_PROBE_MM / 2 * (low - high) / bend) * way)
                best = middle if _misfit(middle) < _misfit(best) + _AS_GOOD else best
            break
    yield best


def scaled(trial: Trial) -> Iterator[Remedy]:
    """The value is what the map's coefficients are multiplied by."""
    if (matter := trial.matter) is None:
        return

    def at(values: np.ndarray) -> Trial:
        return replace(trial, matter=replace(matter, mu=matter.mu * np.float32(1 + values[0])))

    best, values = fitted(at, [0.05], 3)
    if values[0] > -0.95 and abs(values[0]) > _LEAST_SCALING:
        yield Remedy("map scale", 1 + values[0], best)


def completed(trial: Trial) -> Iterator[Remedy]:
    """Fill the emission's outline with water. The value is the change of the factors."""
    strips, matter = trial.evidence.strips, trial.matter
    if matter is None or not trial.evidence.air.has_outline:
        return
    residuals, noise = trial.in_air
    if max((np.maximum(residuals, 0) ** 2 - noise / 2).sum(), trial.misfit_inside) < _WORTH_FILLING:
        return
    active, padded = (missing_water(strips, matter, margin) for margin in (0, _COLD_RIM_MM))
    filled = Matter.of(strips, matter.mu + active)
    # An outline is convex, and so takes in the air between an arm and the body.
    waters = 0.6 * active, active, (active + padded) / 2, padded
    tried = [replace(trial, matter=replace(filled, mu=matter.mu + water)) for water in waters]
    best = min(tried, key=lambda each: each.misfit)
    yield Remedy("truncation", attenuation_change(best, trial), best)


def water_added(trial: Trial) -> Iterator[Remedy]:
    """Where no attenuation is known, try that of water. The value is the largest path in mm."""
    if trial.matter is not None or trial.evidence.strips.is_mostly_peaks:
        return
    if (water := missing_water(trial.evidence.strips, None, 0)).any():
        tried = {k: replace(trial, log_gain=trial.log_gain - k * water) for k in (0.7, 1, 1.3)}
        share = min(tried, key=lambda k: tried[k].misfit)
        yield Remedy("water", share * float(np.quantile(water[water > 0], 0.99)), tried[share])


def cold_body(trial: Trial) -> Iterator[Remedy]:
    """A point or a line shows no outline, but a body around it is thicker in some views.

    The value is the change of the factors.
    """
    strips = trial.evidence.strips
    seen = np.einsum("rsz,sz->r", strips.factors, strips.shape.sum(axis=0))
    has_all_views = len(seen) > 8 and seen.min() > 0.5 * seen.mean()
    if trial.matter is None and strips.is_mostly_peaks and has_all_views:
        angles = 2 * strips.angles[:, None, None]
        waves = np.array([np.cos(angles), np.sin(angles)], np.float32)
        best, _ = fitted(lambda v: replace(trial, log_gain=np.tensordot(v, waves, 1)), [0.01] * 2)
        yield Remedy("cold body", attenuation_change(best, trial), best, 2)
