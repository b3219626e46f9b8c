"""A dynamic scan of a config's phantom, as lists of events with times."""

from dataclasses import dataclass

import numpy as np

from sdprecon.config.request import Request
from sdprecon.corrections.scale import BQ_PER_ML
from sdprecon.datasets.simulated import Simulated
from sdprecon.errors import InputError, naming
from sdprecon.evaluation.curves import Curves, Regions, holds_labels, labelled_regions, labels_on
from sdprecon.formats.images import read_image
from sdprecon.geometry.image import Image
from sdprecon.simulation.rows import prompt_rows, random_rows
from sdprecon.simulation.study import Kinetics

_STREAM = 2**31  # beyond the views, whose numbers seed the counts


@dataclass(frozen=True, eq=False)
class SimulatedStudy:
    """The rows of the prompts and the delayeds, which end with their times in ms and are in order.

    `factors` are the counts for a line integral of one decay per ml over 1 mm. `truth` is the image
    of the whole scan as one frame, and `curves` has the true mean of each of the `rois` over time.
    """

    prompts: np.ndarray
    delayeds: np.ndarray
    factors: np.ndarray
    truth: Image
    rois: dict[str, Image]
    curves: Curves


def simulate_study(request: Request, source: Simulated) -> SimulatedStudy:
    """Scan each part of the phantom that has a curve of its own, and give its events times."""
    given, layout = request.config.input, source.layout
    settings, curves, activity = given.simulation, given.simulation.curves, source.phantom.activity
    assert curves is not None
    regions = _regions(request, source)
    with naming(request.document.where(("input", "simulation", "curves"))):
        kinetics = Kinetics(activity, regions, curves.times_s, curves.bq_ml, given.half_life_s)
        decays_ml = sum((part for part, _ in kinetics.parts()), np.zeros_like(activity))
        if not decays_ml.any():
            raise InputError("no voxel has any activity")
    whole, random = source.acquire(decays_ml), np.random.default_rng([settings.seed, 0, _STREAM])

    def timed(rows: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows, (1000 * kinetics.times_s(shares, len(rows), random)).astype(np.int32)

    lists = [
        timed(prompt_rows(source.acquire(part, whole).measure(settings.seed, n), random), shares)
        for n, (part, shares) in enumerate(kinetics.parts())
    ]
    counts = random.poisson(source.counts_of(0) * settings.random_fraction, 2)
    randoms, delayeds = (
        timed(random_rows(layout, count, random), kinetics.shares_of_randoms()) for count in counts
    )
    rois = {name: source.scanned(_mask(voxels, activity)) for name, voxels in regions.items()}
    means = {name: values.round(3).tolist() for name, values in kinetics.true_means().items()}
    return SimulatedStudy(
        _in_order([*lists, randoms]),
        _in_order([delayeds]),
        whole.factors,
        source.scanned(decays_ml / np.float32(kinetics.seconds), BQ_PER_ML),
        {name: mask for name, mask in rois.items() if mask.data.any()},
        Curves(kinetics.steps_s, {name: means[name] for name in rois if rois[name].data.any()}),
    )


def _regions(request: Request, source: Simulated) -> Regions:
    """The phantom's own ROIs, and those that the config names."""
    grid = source.whole_image(source.phantom.activity)
    regions = {name: np.flatnonzero(mask) for name, mask in source.phantom.rois.items()}
    for name, path in request.config.rois.items():
        if holds_labels(image := read_image(path, source.placement)):
            regions |= labelled_regions(name, labels_on(grid, image))
        else:
            values = image.resampled(grid.data.shape, grid.affine).data
            regions[name] = np.flatnonzero(values > image.data.max() / 2)
    return {name: voxels for name, voxels in regions.items() if len(voxels)}


def _mask(voxels: np.ndarray, like: np.ndarray) -> np.ndarray:
    mask = np.zeros(like.shape, bool)
    mask.flat[voxels] = True
    return mask


def _in_order(lists: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Several lists of rows and their times, as one array in the order of time."""
    rows, times_ms = (np.concatenate(parts) for parts in zip(*lists, strict=True))
    order = np.argsort(times_ms, kind="stable")
    table = np.empty((len(rows), rows.shape[1] + 1), np.int32)
    table[:, :-1], table[:, -1] = rows[order], times_ms[order]
    return table
