"""Changes of the other terms and of the geometry that are tried on the coarse model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdprecon.evaluation.fit.misfit.coarse import CoarseModel
from sdprecon.evaluation.fit.misfit.tof import Timing
from sdprecon.evaluation.fit.misfit.trials import Remedy, Trial, fitted

_SCATTER_WIDTHS = 0.4, 0.9  # standard deviations, in the object's radius
_LUMPS, _DETECTOR_ORDERS = 24, 14


class Background(NamedTuple):
    """What is to be added to each part of the background, and what that part holds now.

    Both are the counts on lines through the object, as shares of the trues.
    """

    added: dict[str, float]
    given: dict[str, float]


def background_change(trial: Trial, before: Trial) -> float:
    """Give the change of the background on lines through the object, as a share of the trues."""
    return abs(_in_object(trial, trial.background - before.background))


def _in_object(trial: Trial, values: np.ndarray) -> float:
    strips = trial.evidence.strips
    shape = strips.shape.sum(axis=2)
    inside = np.minimum(shape / (0.3 * np.average(shape, weights=shape.astype(float))), 1)
    return float(np.vdot(inside, values.sum(axis=2))) / strips.total


def background(trial: Trial) -> Iterator[Remedy]:
    """Scale the parts that the background has, and add flat randoms or broad scatter."""
    strips = trial.evidence.strips
    if strips.scatter is None:
        parts = [("rest", strips.background)]
        parts += [("scatter", _spread(trial, width)) for width in _SCATTER_WIDTHS]
    else:
        parts = [("rest", strips.background - strips.scatter), ("scatter", strips.scatter)]
    given = {name: _in_object(trial, values) for name, values in parts}
    given["scatter"] *= strips.scatter is not None
    if parts[0][1].sum() < 1e-3 * strips.total:
        parts[0] = "rest", strips.efficiency * np.float32(strips.total / strips.efficiency.sum())

    def at(values: np.ndarray) -> Trial:
        added = sum(np.float32(k) * part for k, (_, part) in zip(values, parts, strict=True))
        return replace(trial, background=np.maximum(trial.background + added, 0))

    best, values = fitted(at, [0.05] * len(parts), 1 if trial.matter else 3)
    added = dict.fromkeys(given, 0.0)
    for value, (name, part) in zip(values, parts, strict=True):
        added[name] += value * _in_object(trial, part)
    yield Remedy("background", Background(added, given), best, len(parts))


def _spread(trial: Trial, width: float) -> np.ndarray:
    """Scatter of half the trues, as a wide blur of them."""
    strips = trial.evidence.strips
    sigma_mm, slabs = width * max(strips.object_mm, 100), np.arange(strips.shape.shape[2])
    along = np.exp(-0.5 * ((slabs - slabs[:, None]) * strips.slab_mm / sigma_mm) ** 2)
    per_line = strips.efficiency / np.diff(strips.edges_mm)[:, None]
    values = strips.smoothed(strips.shape, sigma_mm) @ along * per_line
    return (values * (0.5 * strips.total / (values.sum() + 1e-30))).astype(np.float32)


def offset(trial: Trial) -> Iterator[Remedy]:
    """The value is the number of bins by which the counts lie above their lines."""
    strips = trial.evidence.strips
    if min(strips.counts.shape[:2]) >= 12:
        step_mm = 0.25 * max(strips.bin_mm, np.diff(strips.edges_mm).min())
        best, values = fitted(lambda v: replace(trial, offset_mm=v[0]), [step_mm], 4)
        yield Remedy("offset", values[0] / strips.bin_mm, best)


def larger_grid(trial: Trial) -> Iterator[Remedy]:
    """The value is the distance in mm from the axis that the activity reaches."""
    strips, model = trial.evidence.strips, trial.model
    held_mm = np.hypot(model.x_mm, model.y_mm).max(initial=0)
    if held_mm < 0.9 * np.abs(strips.edges_mm).max() or len(model.x_mm) < 100:
        net, counts = trial.net.sum(axis=2), strips.counts.sum(axis=2)
        noise = np.sqrt(strips.dispersion * (counts + 1))
        rate = net / np.diff(strips.edges_mm)
        lit = (net > 4 * noise) & (rate > 0.03 * np.average(rate, weights=np.maximum(net, 1e-30)))
        reach_mm = np.abs(strips.radial_mm)[lit.any(axis=0)].max(initial=strips.object_mm)
        yield Remedy("grid", reach_mm, replace(trial, model=CoarseModel(strips, model.grid, None)))


def timing(trial: Trial) -> Iterator[Remedy]:
    """Reverse the TOF bins, or change their width or the resolution."""
    if trial.evidence.depths is None:
        return
    yield Remedy("reversed TOF", None, replace(trial, timing=Timing(-1)))
    for name in Timing._fields:

        def at(values: np.ndarray, name: str = name) -> Trial:
            return replace(trial, timing=Timing(**{name: float(np.exp(np.clip(values[0], -3, 3)))}))

        best, _ = fitted(at, [0.1], 4)
        yield Remedy("TOF bins", best.timing, best)


def matter_beside(trial: Trial) -> Iterator[Remedy]:
    """Put lumps of matter around the object, where a bed, a coil or an arm would lie."""
    strips = trial.evidence.strips
    around = (
        strips.angles[:, None, None] - 2 * np.pi * np.arange(_LUMPS)[:, None, None, None] / _LUMPS
    )
    apart = strips.radial_mm[:, None] / strips.object_mm - 1.3 * np.cos(around)
    yield _gains("matter", trial, list(np.exp(-0.5 * (apart / 0.22) ** 2)))


def detector_factors(trial: Trial, radius_mm: float) -> Iterator[Remedy]:
    """Let the efficiency vary around the ring."""
    strips = trial.evidence.strips
    if radius_mm < np.inf:
        apart = np.arccos(np.clip(strips.radial_mm / radius_mm, -1, 1))[:, None]
        angles, orders = strips.angles[:, None, None], range(1, _DETECTOR_ORDERS + 1)
        waves = [w(n * angles) * np.cos(n * apart) for n in orders for w in (np.cos, np.sin)]
        yield _gains("detectors", trial, waves)


def _gains(kind: str, trial: Trial, waves: list[np.ndarray]) -> Remedy:
    """The value is the root mean square of the relative change in the factors."""

    def logs(values: np.ndarray) -> np.ndarray:
        return np.tensordot(values, waves, 1).astype(np.float32)

    best, values = fitted(
        lambda v: replace(trial, log_gain=trial.log_gain + logs(v)), [0.01] * len(waves), 1
    )
    shape = trial.evidence.strips.shape
    squares = np.broadcast_to(logs(values) ** 2, shape.shape)
    return Remedy(kind, float(np.sqrt(np.average(squares, weights=shape))), best, len(waves))
