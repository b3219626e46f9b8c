"""Measures time-activity curves: the mean of each region of interest in each time frame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sdprecon.corrections.scale import Scale, Times
from sdprecon.evaluation.table import csv_text
from sdprecon.geometry.image import Image

TIMES = "start_s", "end_s"
MOST_LABELS = 5000  # an image with more different whole numbers is a picture, and no atlas

Regions = dict[str, np.ndarray]  # the flat indices, in C order, of each region's voxels


@dataclass(frozen=True)
class Curves:
    """`means` has a value for each of the `frames_s`, by the name of its region."""

    frames_s: Sequence[Times]
    means: Mapping[str, Sequence[float]]

    def columns(self) -> dict[str, list[float]]:
        """Give the frames' `TIMES`, and then each region's means."""
        times = {name: [float(frame[n]) for frame in self.frames_s] for n, name in enumerate(TIMES)}
        return times | {
            f"roi_{name}" if name in TIMES else name: [*values]
            for name, values in self.means.items()
        }

    def text(self) -> str:
        """Give the `columns` as CSV, with a row for each frame."""
        columns = self.columns()
        return csv_text(list(columns), zip(*columns.values(), strict=True))

    def averaged(self, frames_s: Sequence[Times], half_life_s: float | None) -> Curves:
        """Give the curves in other frames, or nan where these do not cover one.

        With a half-life each moment counts as its decays do, as in an image that is corrected.
        """
        own, scale = np.array(self.frames_s, float), Scale(half_life_s=half_life_s)
        values = np.array(list(self.means.values()), float).reshape(-1, len(own))
        found = np.full((len(values), len(frames_s)), np.nan)
        for n, (start_s, end_s) in enumerate(frames_s):
            parts = own.clip(start_s, end_s) - start_s
            used = np.flatnonzero(parts[:, 1] > parts[:, 0])
            if np.isclose(np.diff(parts[used]).sum(), end_s - start_s, 1e-3, 0) and len(used):
                weights = np.array([scale.decays_in((a, b)) for a, b in parts[used]])
                found[:, n] = values[:, used] @ weights / weights.sum()
        return Curves(frames_s, dict(zip(self.means, found.tolist(), strict=True)))


def measure_curves(frames: Iterable[Image], frames_s: Sequence[Times], regions: Regions) -> Curves:
    """Give the mean of each region in each frame. The frames are looked at one at a time."""
    means: dict[str, list[float]] = {name: [] for name in regions}
    for frame in frames if regions else ():
        values = frame.data.ravel()
        for name, voxels in regions.items():
            means[name].append(float(values[voxels].mean(dtype=np.float64)))
    return Curves(frames_s, means)


def holds_labels(image: Image) -> bool:
    """Tell whether an image has several different positive values, which are all whole numbers."""
    levels = np.unique(image.data[image.data > 0])
    return 1 < len(levels) <= MOST_LABELS and bool((levels == np.rint(levels)).all())


def labels_on(grid: Image, labels: Image) -> Image:
    """Give each voxel of `grid` the label that its centre lies in, or 0."""
    from scipy import ndimage

    shape, to_labels = grid.data.shape, np.linalg.solve(labels.affine, grid.affine)
    numbers = labels.data.clip(0, 2**30).astype(np.int32)
    found = ndimage.affine_transform(numbers, to_labels, 0, shape, order=0, mode="grid-constant")
    return Image(found, grid.affine)


def labelled_regions(name: str, labels: Image) -> Regions:
    """Give the region NAME_N of each label N."""
    voxels = np.flatnonzero(labels.data > 0)
    found = labels.data.ravel()[voxels]
    order = np.argsort(found, kind="stable")
    numbers, firsts = np.unique(found[order], return_index=True)
    parts = np.split(voxels[order], firsts)[1:]
    return {f"{name}_{number:.0f}": part for number, part in zip(numbers, parts, strict=True)}
