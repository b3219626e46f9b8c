"""Scatter from a known image, or from counts by alternating simulation and reconstruction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdprecon.corrections.scatter.activity import CoarseActivity
from sdprecon.corrections.scatter.cells import Cells
from sdprecon.corrections.scatter.multiple import MultipleScatter
from sdprecon.corrections.scatter.nodes import require_ring
from sdprecon.corrections.scatter.result import Scatter
from sdprecon.corrections.scatter.single import SingleScatter
from sdprecon.corrections.scatter.volumes import coarse_image
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.model.lazy import Values
from sdprecon.model.measurement import Measurement

MOST_ROUNDS = 8
_FIRST_ITERATIONS, _ITERATIONS_PER_ROUND = 2, 3
_SETTLED = 0.02  # of the scatter; each round changes it about five times less than the last
_LIKE_THE_WHOLE = 0.05  # a frame whose scatter is this near the whole's takes its TOF profiles
_FRAME_SETTLED = 0.1  # which leaves about 2 %
_USUAL_SCALES = 0.6, 1.6
_LARGEST_ERROR = 0.2  # beyond this, the prior has four fifths of the weight

# The prior standard deviations of three logarithms: that of the scale within the rings, in the
# middle, and those of the outer scales relative to it. The physics is trusted more than the guess
# at the activity beyond the rings.
_SPREADS = np.array([0.5, 0.1, 0.5])
_FRAME_SPREADS = np.array([0.5, 0.03, 0.5])  # about the scales of the whole study
_TO_PARTS = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])
_MOST_STEPS = 30


class ScaleFit(NamedTuple):
    """The three scales, and the relative standard error that the counts alone leave in all."""

    scales: np.ndarray
    error: float


UNFITTED = ScaleFit(np.ones(3), np.inf)


class _Found(NamedTuple):
    """The scatter in the cells, and its three scales."""

    scatter: np.ndarray
    scales: np.ndarray
    tof_scale: float = 1.0
    """That of its simulation with TOF."""
    by_tof_bin: np.ndarray | None = None
    """The scatter in each TOF bin of the nodes, over that which was fitted without TOF."""


def fit_scales(
    parts: np.ndarray,
    counts: np.ndarray,
    others: np.ndarray,
    start: ScaleFit,
    spreads: np.ndarray = _SPREADS,
) -> ScaleFit:
    """Find the most probable scales of the scatter from before, within and after the rings.

    `parts` has shape (3, cells), and the counts are Poisson about scales . parts + `others`.
    The scales have a log-normal prior about 1. So with few counts, many randoms or no cells at
    all, the result falls back on the physics. The method is Fisher scoring from `start`.
    """
    parts, logs = parts.astype(float), np.linalg.solve(_TO_PARTS, np.log(start.scales))
    for _ in range(_MOST_STEPS):
        slopes = np.exp(_TO_PARTS @ logs)[:, None] * parts
        slopes[1] += slopes[0] + slopes[2]
        mean = slopes[1] + others + 1e-30
        gradient = np.einsum("pc,c->p", slopes, counts / mean - 1)
        information = np.einsum("pc,qc->pq", slopes / mean, slopes)
        # The exponential adds a curvature, without which a scale near zero would never settle.
        curvature = information + np.diag(spreads**-2 + np.maximum(-gradient, 0))
        step = np.linalg.solve(curvature, gradient - logs / spreads**2)
        logs += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 2e-3:
            break
    return ScaleFit(np.exp(_TO_PARTS @ logs), max(float(information[1, 1]), 1e-12) ** -0.5)


def single_scatter(
    layout: Layout, activity: Image, mu: Image, placement: Placement, energy: Energy, threads: int
) -> Scatter:
    """Simulate the single scatter of a known activity, with `mu` in 1/mm. Nothing is fitted.

    The result is on the scale of the activity's line integrals in mm, so its `sinogram` belongs
    with unscattered counts of efficiencies x attenuation x line integrals. The object is as long
    as its images, except that one slice in one ring stands for a long object.
    """
    require_ring(layout)
    matter, sources = (coarse_image(image, layout, placement, False) for image in (mu, activity))
    simulation = SingleScatter(layout, matter, energy, threads)
    if layout.tof:
        return Scatter(simulation.by_tof_bin(sources))
    return Scatter(simulation.parts(sources)[0].sum(axis=3, keepdims=True))


def physical_scatter(
    layout: Layout, activity: Image, mu: Image, placement: Placement, energy: Energy, threads: int
) -> Scatter:
    """Give what `single_scatter` does with multiple scatter added, and summed over any TOF bins."""
    require_ring(layout)
    matter, sources = (coarse_image(image, layout, placement, False) for image in (mu, activity))
    simulation = SingleScatter(layout, matter, energy, threads)
    values = MultipleScatter(simulation.nodes, energy).added_to(*simulation.parts(sources))
    return Scatter(values.sum(axis=3, keepdims=True))


def estimate_scatter(
    data: Measurement,
    efficiencies: Values,
    mu: Image,
    placement: Placement,
    energy: Energy,
    threads: int,
    advance: Callable[[], object] = lambda: None,
    *,
    tails_only: bool = True,
) -> Scatter:
    """Estimate all the scatter in a measurement, given its attenuation map `mu` in 1/mm.

    `data.background` must hold the randoms alone. `efficiencies` is `data.factors` without the
    attenuation, on the same scale, and broadcasts to (views, bins, planes). `advance` is called
    after each of at most `MOST_ROUNDS` rounds. The result does not depend on `threads`.

    The scale is fitted to the tails, the lines that miss the object. Without `tails_only` it is
    fitted to all lines, which is for comparison only: at low counts it comes out far too small.
    """
    estimator = Estimator(data, efficiencies, mu, placement, energy, threads)
    return estimator.whole(advance, tails_only)


class Estimator:
    """Estimates the scatter of a scan, and then that of any of its time frames.

    The arguments are those of `estimate_scatter`. It keeps none of the large arrays.
    """

    def __init__(
        self,
        data: Measurement,
        efficiencies: Values,
        mu: Image,
        placement: Placement,
        energy: Energy,
        threads: int,
    ) -> None:
        require_ring(data.layout)
        matter = coarse_image(mu, data.layout, placement, continued=True)
        self._simulation = SingleScatter(data.layout, matter, energy, threads)
        self._multiple = MultipleScatter(self._simulation.nodes, energy)
        self._cells = cells = Cells(data, efficiencies, threads)
        self._activity = CoarseActivity(cells, data.layout, matter)
        for _ in range(_FIRST_ITERATIONS):
            self._activity.iterate(0)
        self._fitted = tails = self._activity.confine() & (cells.efficiencies > 0)
        self._through = ~tails & (cells.factors > 0)
        self._tails_only, self._has_tof = True, bool(data.layout.tof)
        self._last = _Found(np.zeros_like(cells.counts), np.ones(3))

    def whole(
        self, advance: Callable[[], object] = lambda: None, tails_only: bool = True
    ) -> Scatter:
        """Estimate the scatter of the scan itself. Call this once, and first."""
        if not tails_only:
            self._tails_only, self._fitted = False, self._fitted | self._through
        found, self._last = self._settled(
            self._cells, self._activity, self._last, _SETTLED, advance
        )
        return found

    def of_frame(self, data: Measurement) -> Scatter:
        """Estimate the scatter of one frame, whose background is its randoms.

        It is simulated from the frame's own activity. The scales' prior lies about those of the
        whole scan, so they are steady where the tails hold few counts. The result goes with the
        whole scan's efficiencies.
        """
        cells = self._cells.of_frame(data)
        share = _ratio(self._net(cells), self._net(self._cells))
        start = self._last._replace(scatter=np.float32(share) * self._last.scatter)
        activity = self._activity.of_frame(cells, max(share, 1e-9))
        for _ in range(_ITERATIONS_PER_ROUND):
            activity.iterate(start.scatter)
        return self._settled(cells, activity, start, _FRAME_SETTLED, lambda: None)[0]

    def _net(self, cells: Cells) -> float:
        return max(_total((cells.counts - cells.randoms)[self._through]), 0)

    def _settled(
        self,
        cells: Cells,
        activity: CoarseActivity,
        start: _Found,
        settled: float,
        advance: Callable[[], object],
    ) -> tuple[Scatter, _Found]:
        simulation, multiple, net = self._simulation, self._multiple, self._net(cells)
        through, fitted, usual = self._through, self._fitted, start.scales.astype(np.float32)
        spreads = _SPREADS if cells is self._cells else _FRAME_SPREADS

        def fit_to_counts(
            parts: np.ndarray, trues: float, last: ScaleFit
        ) -> tuple[float, ScaleFit]:
            """The factor that takes the simulated activity to the true one, and the fit then."""
            # The counts set the activity's total, as the image's is biased upwards where they are
            # few. It also damps the oscillation between rounds, which grows with the body's size.
            inside = _total(last.scales * parts[:, through].sum(axis=1, dtype=float))
            gain = _ratio(net, trues + inside)
            others = cells.randoms if self._tails_only else cells.randoms + activity.trues()
            counts = cells.counts[fitted]
            return gain, fit_scales(gain * parts[:, fitted], counts, others[fitted], last, spreads)

        rounds, change = 0, np.inf
        scatter, fit = start.scatter, UNFITTED
        while rounds < MOST_ROUNDS and change > settled:
            single, mu_integrals = simulation.parts(activity.continued(), activity.half_length_mm)
            values = multiple.added_to(single, mu_integrals) * usual
            parts = np.array([cells.expected(values[..., part]) for part in range(3)])
            before, trues = scatter, activity.total()
            for _ in range(_ITERATIONS_PER_ROUND):
                gain, fit = fit_to_counts(parts, trues, fit)
                scales = (gain * fit.scales).astype(np.float32)
                scatter = np.einsum("p,p...", scales, parts)
                activity.iterate(scatter)
            rounds += 1
            change = _ratio(_total(np.abs(scatter - before)), _total(scatter))
            advance()

        scale = _ratio(_total(scatter), gain * _total(parts / usual[:, None, None, None]))
        fraction = _ratio(_total(scatter), _total(scatter) + gain * trues)
        doubts = _doubts(change, scale, fit.error) if fraction else [_NOTHING]
        values, found = (values * scales).sum(axis=3, keepdims=True), usual * fit.scales
        tof_scale, by_tof_bin, summed = start.tof_scale, start.by_tof_bin, values
        if by_tof_bin is not None and rounds == 1 and change < _LIKE_THE_WHOLE:
            values = summed * by_tof_bin
        elif self._has_tof:
            single = simulation.by_tof_bin(activity.continued(found[::2] / found[1]))
            values = multiple.added_to(single, mu_integrals) * np.float32(tof_scale)
            # The scale is fitted again, as the TOF bins may not catch all of the scatter.
            whole = cells.expected(values.sum(axis=3))
            gain, fit = fit_to_counts(
                np.array([0 * whole, whole, 0 * whole]), activity.total(), fit
            )
            values *= gain * fit.scales[1]
            tof_scale *= fit.scales[1]
            by_tof_bin = np.divide(values, summed, np.zeros_like(values), where=summed > 0)
        result = Scatter(values, rounds, change <= settled, scale, fraction, tuple(doubts))
        return result, _Found(scatter, found, tof_scale, by_tof_bin)


_NOTHING = "scatter: none was found, as there are no counts or the attenuation map holds only air"


def _doubts(change: float, scale: float, error: float) -> list[str]:
    doubts = []
    if change > _SETTLED:
        doubts.append(f"scatter: it still changed by {change:.0%} in the last of its rounds")
    if not _USUAL_SCALES[0] <= scale <= _USUAL_SCALES[1]:
        doubts.append(
            f"scatter: the counts beside the object hold {scale:.2g} times what the physics gives; "
            "check the energy window, the randoms, and the attenuation map's position"
        )
    elif error > _LARGEST_ERROR:
        doubts.append(
            "scatter: too few counts lie beside the object to check its size, "
            "which rests on the energy window and the attenuation map"
        )
    return doubts


def _total(values: np.ndarray) -> float:
    return float(values.sum(dtype=float))


def _ratio(above: float, below: float) -> float:
    return above / below if below else 0.0
