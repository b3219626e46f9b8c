"""Finds the object in an image, so that a picture can be cropped and windowed to it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdprecon.evaluation import display
from sdprecon.geometry.image import Image

Box = tuple[slice, ...]

PERCENTILE = 99.99
_BULK_PERCENTILE, _MOST_ABOVE_BULK = 90, 4.0
_CELLS_ACROSS = 64
_FAINT_SHARE, _EDGE = 0.2, 0.2
_AIR_SHARE, _ABOVE_AIR = 0.3, 3.0
_MARGIN = 0.06  # of the object's width, on each side
_FEWEST_VOXELS = 16
_SAMPLES = 200_000


@dataclass(frozen=True, eq=False)
class Outline:
    """What an upright image shows: the `box` around its object, and that object's voxels.

    `values` is a sorted sample of those voxels. It is empty if the image has no positive value.
    """

    box: Box
    values: np.ndarray

    @property
    def top(self) -> float:
        """The value at which colours should end, or 0 if there is no object.

        It is the object's 99.99th percentile. It is at most four times the 90th, or else a brain or
        a bladder would leave the rest of the body dark.
        """
        if not self.values.size:
            return 0.0
        bulk, peak = np.percentile(self.values, [_BULK_PERCENTILE, PERCENTILE], method="higher")
        return min(float(peak), _MOST_ABOVE_BULK * float(bulk))


def outline(image: Image) -> Outline:
    """Find the object in an upright image. Without one, the box is the whole image.

    The search is made in cells of a few voxels, which average away the noise in the air. The
    object's edge is at a fifth of its faint tissue's level, where the faintest fifth of all the
    activity counts as faint. So hot organs do not push the muscle around them out of the picture.
    """
    shape = np.array(image.data.shape)
    cell_mm = (image.voxel_mm * shape)[:2].max() / _CELLS_ACROSS
    widths = np.clip(np.rint(cell_mm / image.voxel_mm), 1, shape).astype(int)
    cells = _cell_means(image.data, widths)
    ranked = np.sort(np.minimum(cells[cells > 0], display.robust_peak(cells)))
    if not ranked.size:
        return Outline(tuple(slice(0, n) for n in image.data.shape), ranked)
    # A faint haze in a wide field of view can add up to as much as a small object.
    haze = _ABOVE_AIR * np.quantile(cells, _AIR_SHARE)
    if haze < _EDGE * _level(ranked, 1 - _AIR_SHARE):
        ranked = ranked[ranked > haze]
    edge = _EDGE * _level(ranked, _FAINT_SHARE)
    found = np.array(np.nonzero(cells > edge))
    first, end = found.min(1) * widths, np.minimum((found.max(1) + 1) * widths, shape)
    margin_mm = _MARGIN * ((end - first) * image.voxel_mm)[:2].max()
    margin = np.ceil(margin_mm / image.voxel_mm).astype(int)
    first, end = np.maximum(first - margin, 0), np.minimum(end + margin, shape)
    # A point source gets some room, or it would be drawn as a few huge squares.
    length = np.minimum(np.maximum(end - first, _FEWEST_VOXELS), shape)
    first = np.clip((first + end - length) // 2, 0, shape - length)
    box = tuple(map(slice, first.tolist(), (first + length).tolist(), strict=True))
    values = image.data[box][image.data[box] > edge]
    return Outline(box, np.sort(values[:: values.size // _SAMPLES + 1]))


def _level(ranked: np.ndarray, share: float) -> float:
    """The value below which the sorted values hold this share of their sum."""
    total = np.cumsum(ranked, dtype=np.float64)
    return float(ranked[np.searchsorted(total, share * total[-1])])


def _cell_means(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A last cell that is not full counts the voxels that it lacks as zero."""
    for axis, width in enumerate(widths.tolist()):
        if width > 1:
            along = np.moveaxis(values, axis, 0)
            means = along[::width] / np.float32(width)
            for offset in range(1, width):
                part = along[offset::width]
                means[: len(part)] += part / np.float32(width)
            values = np.moveaxis(means, 0, axis)
    return values


def enclosing(boxes: Sequence[Box]) -> Box:
    """Return the smallest box that holds all the boxes, of which there must be at least one."""
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*boxes, strict=True)
    )


def cropped(image: Image, box: Box) -> Image:
    """Return the part of an image inside the box. Every voxel keeps its place in the patient."""
    affine = image.affine.copy()
    affine[:, 3] = image.affine @ [*(side.start for side in box), 1]
    return replace(image, data=image.data[box], affine=affine)


def activity_window(values: np.ndarray, top: float) -> tuple[float, float]:
    """Return the ends (low, high) of a colour scale from zero to `top`, which is never empty.

    It starts below zero only where negative values reach more than 2 % of the top.
    """
    low = -display.robust_peak(-values) if values.min() < -0.02 * top else 0.0
    if -low <= 0.02 * top:
        low = 0.0
    return (low, top) if top > low else (0.0, 1.0)


def overlaps(image: Image, beds: Sequence[Image]) -> list[tuple[float, float]]:
    """Return where neighbouring bed positions overlap along the z axis of an upright image.

    Only the beds' grids are used. Each overlap is given by its upper and its lower end, as
    fractions of the image's length from its top. What lies beyond the image is left out.
    """
    spans = []
    for bed in beds:
        corners = bed.affine @ np.array([[-0.5] * 3 + [1], [*np.add(bed.data.shape, -0.5), 1]]).T
        slices = np.linalg.solve(image.affine, corners)[2]
        spans.append(sorted(np.clip((slices + 0.5) / image.data.shape[2], 0, 1).tolist()))
    shared = [(lower[0], upper[1]) for upper, lower in itertools.pairwise(sorted(spans))]
    return [(start, end) for start, end in shared if end - start > 1e-4]
