"""Fits a detection to a normalisation scan, by penalised maximum likelihood.

The crystals' efficiencies and the response by angle are updated in turn. The response's logarithm
is a smooth surface that all crystals share, plus a smooth curve for each kind of crystal, on top of
the response that the fit starts from. Where the source gives no lines, both go on as they end.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from sdprecon.corrections.detector.exposure import Exposure
from sdprecon.corrections.detector.pooling import Pooled, dead_crystals, period, pooled
from sdprecon.corrections.detector.symmetry import places_of
from sdprecon.errors import InputError
from sdprecon.model.listmode.detection import ACROSS_SINES, TILT_SINES, Detection, PairSums
from sdprecon.model.listmode.pair_kernels import Response

ROUNDS = 7
_LEAST_COUNTS = 100
_RELAXATION = 0.8  # of a crystal's update, since its partners move too
# Prior standard deviations of the logarithm, its first and its second differences between nodes.
_SHARED, _BY_KIND = (3.0, 0.05, 0.004), (0.2, 0.05, 0.006)


class Fit(NamedTuple):
    """The fitted `detection`, with the counts that it rests on."""

    detection: Detection
    crystals: Pooled
    dead: np.ndarray
    """The mask of the crystals that were found to be dead."""
    counts: PairSums
    """The counts of the source that the fit expects in each crystal and at each angle."""


def fit_detection(
    start: Detection, exposure: Exposure, advance: Callable[[], object] = lambda: None
) -> Fit:
    """Fit the efficiencies, the response and the scale. Crystals that are 0 in `start` stay so."""
    places, shape = places_of(start.crystals), (len(ACROSS_SINES), len(TILT_SINES))
    detection, observed, expected = _rescaled(start, exposure, angles=False)
    dead = dead_crystals(observed.crystals, expected.crystals)
    live = (start.efficiencies > 0) & ~dead
    kinds = places.kind
    if not kinds.any():  # the crystals of a smooth ring differ only by their place in a block
        kinds = places.across % period(places.across, observed.crystals, expected.crystals * live)
    base = np.ones((kinds.max() + 1, *shape))
    base *= start.response.values if len(start.response.kinds) else 1
    shared, by_kind = np.zeros(shape), np.zeros(base.shape[:2])

    for number in range(ROUNDS):
        old = detection.efficiencies
        exposures = np.divide(expected.crystals, old, out=np.zeros(len(old)), where=live)
        crystals = pooled(observed.crystals * live, exposures, places)
        new = (old + _RELAXATION * (crystals.efficiencies - old)) * live
        response = _response(kinds, base, shared, by_kind)
        detection = replace(detection, efficiencies=new.astype(np.float32), response=response)

        detection, observed, expected = _rescaled(detection, exposure, angles=True)
        step = _newton_step(
            shared, observed.angles.sum(axis=0), expected.angles.sum(axis=0), _SHARED
        )
        shared += step
        if len(base) > 1:
            # What all kinds have in common belongs to the shared surface.
            counts, means = observed.angles.sum(axis=2), expected.angles.sum(axis=2)
            means *= (counts.sum(axis=0) + 1) / (means.sum(axis=0) + 1)
            for curve, own_counts, own_means in zip(by_kind, counts, means, strict=True):
                # The level of a kind belongs to its crystals.
                own_means *= (own_counts.sum() + 1) / (own_means.sum() + 1)
                curve += _newton_step(curve, own_counts, own_means, _BY_KIND, coupling=1.3)
        detection = replace(detection, response=_response(kinds, base, shared, by_kind))
        detection, observed, expected = _rescaled(detection, exposure, angles=number == ROUNDS - 1)
        advance()
    return Fit(_tidied(detection, live), crystals, dead & (start.efficiencies > 0), expected)


def _rescaled(
    detection: Detection, exposure: Exposure, angles: bool
) -> tuple[Detection, PairSums, PairSums]:
    """The detection with the scale at which the expected counts add up to the observed ones."""
    observed, expected = exposure.sums(detection, angles)
    total = observed.crystals.sum() / 2
    if not (total >= _LEAST_COUNTS and expected.crystals.sum() > 0):
        raise InputError(
            f"only {total:,.0f} counts lie on lines through the source; check the activity's place"
        )
    ratio = 2 * total / expected.crystals.sum()
    scaled = PairSums(expected.crystals * ratio, expected.angles * ratio)
    return replace(detection, scale=detection.scale * ratio), observed, scaled


def _response(
    kinds: np.ndarray, base: np.ndarray, shared: np.ndarray, by_kind: np.ndarray
) -> Response:
    values = base * np.exp(np.clip(shared + by_kind[..., None], -5, 5))
    return Response(kinds.astype(np.int32), values.astype(np.float32))


def _newton_step(
    logs: np.ndarray,
    counts: np.ndarray,
    means: np.ndarray,
    spreads: tuple[float, ...],
    coupling: float = 2.0,
) -> np.ndarray:
    """`coupling` raises the curvature, since both ends of a line may move the same way."""
    precision = _precision(logs.shape, spreads)
    gradient = (counts - means).ravel() - precision @ logs.ravel()
    curvature = precision + np.diag(coupling * np.maximum(means, counts).ravel())
    return np.linalg.solve(curvature, gradient).reshape(logs.shape)


@cache
def _precision(shape: tuple[int, ...], spreads: tuple[float, ...]) -> np.ndarray:
    """The matrix of a Gaussian prior on the values and their differences along each axis."""
    size = int(np.prod(shape))
    nodes, matrix = np.eye(size).reshape(*shape, size), np.eye(size) / spreads[0] ** 2
    for axis in range(len(shape)):
        for order, spread in enumerate(spreads[1:], 1):
            differences = np.diff(nodes, order, axis).reshape(-1, size) / spread
            matrix += differences.T @ differences
    return matrix


def _tidied(detection: Detection, live: np.ndarray) -> Detection:
    """The same pairs, with efficiencies and a head-on response that are 1 on average."""
    mean, response = float(detection.efficiencies[live].mean()), detection.response
    head_on = float(response.values[:, len(ACROSS_SINES) // 2, 0].mean())
    return replace(
        detection,
        efficiencies=detection.efficiencies / np.float32(mean),
        response=response._replace(values=response.values / np.float32(head_on)),
        scale=detection.scale * (mean * head_on) ** 2,
    )
