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


def backproject_factors(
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
    threads = projector.threads
    shares = threads if len(parts) < 4 * threads else 1
    pieces = [part[share::shares] for part in parts for share in range(shares)]
    targets = [projector.new_target() for _ in pieces]
    reach_mm = radius_mm + 2 * max(projector.grid.voxel_mm[:2])

    # The largest piece goes first, each to the thread that has the fewest views so far.
    piece_of_view = np.full(views, -1)
    thread_of_piece = np.zeros(len(pieces) + 1, int)
    views_of_thread = np.zeros(threads)
    for n in sorted(range(len(pieces)), key=lambda n: -len(pieces[n])):
        piece_of_view[pieces[n]] = n
        thread_of_piece[n] = views_of_thread.argmin()
        views_of_thread[thread_of_piece[n]] += len(pieces[n])

    def work(thread: int) -> None:
        wanted = (piece_of_view >= 0) & (thread_of_piece[piece_of_view] == thread)
        for pairs in detection.pairs(wanted, stride, reach_mm):
            factors = pairs.efficiencies * detection.survival(pairs.lines)
            piece_of_group = piece_of_view[pairs.views]
            for n in np.flatnonzero(np.bincount(piece_of_group)):
                groups = np.flatnonzero(piece_of_group == n)
                batch = Batch(groups, pairs.starts[groups])
                projector.backproject(targets[n].flat, factors, batch, pairs.starts, pairs.lines)

    run_parts(threads, work)
    return [np.sum([targets.pop(0).drain() for _ in range(shares)], axis=0) for _ in parts]
