"""How far an iterate is from the minimiser, judged by how its moves shrink."""

import math

import numpy as np

from sdprecon.model.likelihood import dot


def relative_change(new: np.ndarray, old: np.ndarray) -> float:
    move = new - old
    return math.sqrt(dot(move, move) / max(dot(new, new), 1e-300))


def remaining_distance(changes: np.ndarray) -> float:
    """The moves still to come, as a geometric series; they do not all point one way.

    Odd and even iterations differ, so the rate is taken over two. The constants were fitted on the
    training half of scripts/solver_grid.py.
    """
    if len(changes) < 3:
        return math.inf
    rate = min(math.sqrt(changes[-1] / max(changes[-3], 1e-300)), 0.9)
    moves = min(max(0.5 * rate / (1 - rate), 0.2), 1.5)
    return moves * math.sqrt(changes[-1] * changes[-2])
