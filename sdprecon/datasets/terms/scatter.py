"""Adds estimated scatter to a measurement's background, for `input.scatter: estimate`."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.detector.incidence import scatter_over_trues
from sdprecon.corrections.scatter import MOST_ROUNDS, Estimator, Scatter, estimate_scatter
from sdprecon.datasets.dataset import Dataset
from sdprecon.errors import InputError
from sdprecon.evaluation.fit.modelled import sample
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.model.lazy import LazySinogram, SummedSinogram, Values
from sdprecon.model.listmode.binning import with_smooth_background
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.system.progress import progress_bar


def check_scatter_inputs(input: MeasuredInput, layout: Layout, energy: Energy | None) -> None:
    """Refuse an estimate of scatter for which something is missing. No file is read."""
    if input.scatter != "estimate":
        return
    if math.isinf(layout.scanner.radius_mm):
        raise InputError("input.scatter: estimate needs a ring of detectors, not a parallel beam")
    if input.attenuation_map is None:
        needs = "input.scatter: estimate needs input.attenuation_map, an image of the object"
        if input.attenuation_factors or input.attenuation_correction:
            needs += ", in place of the sinogram of attenuation"
        raise InputError(needs)
    if energy is None:
        raise InputError(
            "input.scatter: estimate needs the energy window; give it as, for example, "
            "scanner.energy: {low_kev: 425, high_kev: 650, resolution: 0.11}"
        )


def with_scatter(
    dataset: Dataset,
    input: MeasuredInput,
    survival: np.ndarray,
    earlier: Scatter | None,
    threads: int,
    spare: np.ndarray | None = None,
) -> Dataset:
    """Give the dataset with its scatter estimated, and added to its background in place.

    All of the background so far is taken as known and free of scatter. The estimate is in counts,
    so the scale of the factors, which a calibration or Interfile's voxel units change, does not
    matter. An `earlier` estimate serves, unless it is of another layout. The scatter takes the
    memory of any `spare` sinogram, which may be `survival` itself.
    """
    efficiencies, relative = _efficiencies(dataset.measurement, survival)
    scatter, sinogram = _estimated(dataset, efficiencies, earlier, threads, spare)
    return _with_estimate(dataset, input, scatter, sinogram, relative, threads)


class StudyScatter:
    """The scatter of a dynamic study: first that of the `whole` of it, and then each frame's."""

    def __init__(self, whole: Dataset, survival: np.ndarray, threads: int) -> None:
        lazy, self._relative = _efficiencies(whole.measurement, survival)
        self._efficiencies = lazy[:]  # every frame needs them
        self._estimator = Estimator(*_arguments(whole, self._efficiencies), threads)
        self._threads = threads

    def added_to_whole(self, whole: Dataset, input: MeasuredInput) -> Dataset:
        """Do what `with_scatter` does."""
        scatter = _of_whole(self._estimator.whole)
        sinogram = scatter.sinogram(whole.measurement.layout, self._efficiencies, self._threads)
        return _with_estimate(whole, input, scatter, sinogram, self._relative, self._threads)

    def added_to_frame(self, data: Measurement, share: float) -> tuple[Measurement, Scatter]:
        """Add a frame's own scatter to its randoms. Its factors are this `share` of the whole's."""
        scatter = self._estimator.of_frame(data)
        sinogram = scatter.sinogram(data.layout, self._efficiencies, self._threads)
        scatter = replace(scatter, values=scatter.values / np.float32(share))
        added = _added(data, scatter, sinogram, self._relative, self._threads)

        def add_randoms(view: int) -> None:  # in place, so that one sinogram holds both
            sinogram[view] += data.background[view]

        run_pieces(self._threads, len(sinogram), add_randoms)
        return replace(added, background=sinogram), scatter


class _Efficiencies(LazySinogram):
    """The factors without the attenuation. This is quicker than reading their files again."""

    def __init__(self, data: Measurement, survival: np.ndarray, relative: np.ndarray) -> None:
        super().__init__(data.layout.shape)
        self._factors, self._survival, self._relative = data.factors, survival, relative

    def view(self, view: int) -> np.ndarray:
        values = np.maximum(self._survival[view], np.finfo(np.float32).smallest_subnormal)
        np.divide(self._factors[view], values, out=values)
        return np.multiply(values, self._relative, out=values)


def _efficiencies(data: Measurement, survival: np.ndarray) -> tuple[LazySinogram, np.ndarray]:
    """The efficiencies for scatter, and their (bins, 1) ratio to those for trues."""
    relative = scatter_over_trues(data)
    return _Efficiencies(data, survival, relative), relative


def _added(
    data: Measurement, scatter: Scatter, sinogram: np.ndarray, relative: np.ndarray, threads: int
) -> Measurement:
    tof = data.tof and _in_tof_bins(data, data.tof, scatter, sinogram, threads)
    if isinstance(data.background, np.ndarray):
        data = replace(data, background=np.add(data.background, sinogram, data.background), tof=tof)
    else:
        data = replace(data, background=SummedSinogram(data.background, sinogram), tof=tof)
    if not data.events:
        return data
    each = scatter.sinogram(data.layout, relative, threads)
    in_tof_bin = scatter.at(tof.bins, data.layout, each, threads) if tof else None
    return with_smooth_background(data, each, in_tof_bin)


def _with_estimate(
    dataset: Dataset,
    input: MeasuredInput,
    scatter: Scatter,
    sinogram: np.ndarray,
    relative: np.ndarray,
    threads: int,
) -> Dataset:
    beside = [
        f"scatter: the estimate comes on top of input.{key}, which is taken to hold no scatter"
        for key in ("background", "additive")
        if getattr(input, key) is not None
    ]
    return replace(
        dataset,
        measurement=_added(dataset.measurement, scatter, sinogram, relative, threads),
        doubts=(*dataset.doubts, *beside, *scatter.doubts),
        scatter=scatter,
        modelled=replace(
            dataset.modelled,
            scatter=sample(sinogram, dataset.measurement.layout),
            scatter_scale=scatter.scale,
        ),
        scatter_facts=scatter.facts(),
        terms=dataset.terms | {"scatter": Sinogram.held("scatter", sinogram)},
    )


def _estimated(
    dataset: Dataset,
    efficiencies: Values,
    earlier: Scatter | None,
    threads: int,
    out: np.ndarray | None,
) -> tuple[Scatter, np.ndarray]:
    layout = dataset.measurement.layout
    if earlier:
        with suppress(ValueError):
            return earlier, earlier.sinogram(layout, efficiencies, threads, out)
    found = _of_whole(partial(estimate_scatter, *_arguments(dataset, efficiencies), threads))
    return found, found.sinogram(layout, efficiencies, threads, out)


def _arguments(
    dataset: Dataset, efficiencies: Values
) -> tuple[Measurement, Values, Image, Placement, Energy]:
    mu, energy = dataset.attenuation, dataset.energy
    assert mu is not None
    assert energy is not None
    return dataset.measurement, efficiencies, mu, dataset.placement, energy


def _of_whole(estimate: Callable[[Callable[[], object]], Scatter]) -> Scatter:
    with progress_bar("scatter", MOST_ROUNDS) as advance:
        found = estimate(advance)
    logging.getLogger(__name__).info(
        f"Scatter fraction {found.fraction:.1%}, estimated in {found.rounds} rounds"
    )
    return found


def _in_tof_bins(
    data: Measurement, tof: TofCounts, scatter: Scatter, sinogram: np.ndarray, threads: int
) -> TofCounts:
    """The TOF bins with counts, each with its share of its line's scatter."""
    if tof.factors is None:
        each = scatter.at(tof.bins, data.layout, sinogram, threads)
    else:
        # A TOF bin's share is in proportion to its own factor, and the line keeps its total.
        profiles = scatter.profiles(data.layout)
        mean = np.zeros_like(sinogram)
        for tof_bin in range(profiles.shape[2]):
            mean += tof.factors.block(tof_bin) * profiles[:, :, tof_bin, None]
        per_factor = np.divide(sinogram, mean, out=mean, where=mean > 0)
        each = scatter.at(tof.bins, data.layout, per_factor, threads) * tof.factors.sparse
    return replace(tof, background=np.add(each, tof.background, out=each))
