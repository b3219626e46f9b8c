"""The sensitivity of a table of crystals: the factors of all its pairs, back-projected."""

import math

import numpy as np

from sdprecon.compute.threads import run_parts
from sdprecon.geometry.grid import Grid
from sdprecon.model.listmode.detection import Detection
from sdprecon.projection.batches import Batch
from sdprecon.projection.listmode.ray_projector import RayProjector

_LINES_PER_VOXEL = 40_000  # a sample of so many has an error of half a per cent


def lines_needed(grid: Grid, radius_mm: float) -> float:
    """Return the size of a sample that sends `_LINES_PER_VOXEL` lines through a typical voxel."""
    across = (
        2 * min(radius_mm, float(grid.radius_mm().max())) / math.sqrt(math.prod(grid.voxel_mm[:2]))
    )
    # A line has a weight in about two voxels of each plane that it crosses.
    return _LINES_PER_VOXEL * across * grid.shape[2] / 2


def spread_factors(
    detection: Detection,
    projector: RayProjector,
    parts: list[np.ndarray],
    views: int,
    radius_mm: float,
    stride: float,
) -> list[np.ndarray]:
    """Return the sensitivity of each of some disjoint groups of a nearby cylinder's `views`.

    It is right within `radius_mm` of the axis. The pairs are walked through once, and each thread
    takes some of the groups, or a share of each if they are few.
    """
    threads, shares = (
        projector.threads,
        projector.threads if len(parts) < 4 * projector.threads else 1,
    )
    pieces = [part[share::shares] for part in parts for share in range(shares)]
    piece_of, targets = np.full(views, -1), [projector.new_target() for _ in pieces]
    work_of, owner = np.zeros(threads), np.zeros(len(pieces) + 1, int)
    for n in sorted(range(len(pieces)), key=lambda n: -len(pieces[n])):
        piece_of[pieces[n]], owner[n] = n, work_of.argmin()
        work_of[owner[n]] += len(pieces[n])

    def work(thread: int) -> None:
        wanted = (piece_of >= 0) & (owner[piece_of] == thread)
        for pairs in detection.pairs(
            wanted, stride, radius_mm + 2 * max(projector.grid.voxel_mm[:2])
        ):
            factors, piece_of_group = (
                pairs.efficiencies * detection.survival(pairs.lines),
                piece_of[pairs.views],
            )
            for n in np.flatnonzero(np.bincount(piece_of_group)):
                groups = np.flatnonzero(piece_of_group == n)
                batch = Batch(groups, pairs.starts[groups])
                projector.backproject(targets[n].flat, factors, batch, pairs.starts, pairs.lines)

    run_parts(threads, work)
    return [np.sum([targets.pop(0).drain() for _ in range(shares)], axis=0) for _ in parts]
