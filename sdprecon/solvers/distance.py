"""Estimates of how far an image is from the minimiser, judged by how its changes shrink."""

import math

import numpy as np

from sdprecon.model.likelihood import dot


def relative_change(new: np.ndarray, old: np.ndarray) -> float:
    """Return ||new - old|| / ||new||, in the L2 norm. The first argument sets the scale."""
    move = new - old
    return math.sqrt(dot(move, move) / max(dot(new, new), 1e-300))


def remaining_distance(changes: np.ndarray) -> float:
    """Estimate the relative L2 distance to the minimiser from each iteration's relative change.

    The changes still to come are summed as a geometric series, and discounted because they do not
    all point one way. Odd and even iterations differ, so the rate is taken over two. The result is
    an estimate, not a bound, and is infinite until there are three changes. The constants were
    fitted on the training half of scripts/solver_grid.py.
    """
    if len(changes) < 3:
        return math.inf
    rate = min(math.sqrt(changes[-1] / max(changes[-3], 1e-300)), 0.9)
    moves = min(max(0.5 * rate / (1 - rate), 0.2), 1.5)
    return moves * math.sqrt(changes[-1] * changes[-2])
