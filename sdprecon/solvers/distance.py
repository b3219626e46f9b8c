"""How far an iterate is from the minimiser, judged by how its moves shrink."""

import math

import numpy as np

from sdprecon.model.likelihood import dot


def relative_change(new: np.ndarray, old: np.ndarray) -> float:
    move = new - old
    return math.sqrt(dot(move, move) / max(dot(new, new), 1e-300))


def remaining_distance(changes: np.ndarray) -> float:
    if len(changes) < 4:
        return math.inf
    last, before = changes[-2:].sum(), changes[-4:-2].sum()
    ratio = min(last / max(before, 1e-300), 0.95)
    return float(last * ratio / (1 - ratio))
