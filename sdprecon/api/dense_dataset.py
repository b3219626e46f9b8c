"""A dataset's counts and terms as plain arrays."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import as_changes
from sdprecon.config.scanner import scanner_keys
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Source
from sdprecon.errors import InputError
from sdprecon.runs.problem.image_space import choose_image_space
from sdprecon.system.notices import collected_warnings
from sdprecon.system.progress import progress_shown
from sdprecon.system.resources import choose_threads


@dataclass(frozen=True, eq=False)
class DenseDataset:
    """One bed position: mean counts = factors x line integrals / length_unit_mm + background.

    The three arrays are float32 of shape (view, bin, plane), summed over any TOF bins, with the
    segments in ascending order. `scanner` and `image` are the sections that describe them to
    `Projector` and `solve`. `length_unit_mm` is 1, but for Interfile data, whose line integrals
    are in x voxels. `doubts` lists what had to be assumed.
    """

    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    scanner: dict[str, Any]
    image: dict[str, Any]
    length_unit_mm: float
    doubts: list[str]


def open_dataset(
    path: Path | str, *, bed: int | None = None, threads: int | None = None
) -> DenseDataset:
    """Read anything that `reconstruct` takes as its data, with every term that it would use.

    `bed`, counted from 1, chooses among several bed positions.
    """
    request = load_request(None, path, as_changes({"input.bed": bed} if bed is not None else {}))
    with collected_warnings() as warnings, progress_shown(False):
        source, bed = Source(request, choose_threads(threads)), request.config.input.bed
        if source.beds > 1 and bed is None:
            raise InputError(f"{path}: has {source.beds} bed positions; choose one, as in bed=1")
        dataset = source.load()
    data, layout = dataset.measurement, dataset.measurement.layout
    arrays = [np.asarray(each) for each in (data.counts, data.factors, data.background)]
    segments = tuple(sorted(layout.segments, key=lambda segment: segment.lowest))
    if segments != layout.segments:
        lowest = np.array([segment.lowest for segment in layout.segments])
        order = np.argsort(lowest[layout.segment_of_plane()], kind="stable")
        arrays = [array.take(order, axis=2) for array in arrays]
    grid = choose_image_space(request, layout, dataset.placement, dataset.grid).grid
    return DenseDataset(
        arrays[0],
        arrays[1],
        arrays[2],
        scanner_keys(replace(layout, segments=segments, tof=None)),
        asdict(grid),
        grid.voxel_mm[0] if dataset.voxel_units else 1.0,
        [*dataset.doubts, *warnings],
    )
