"""Figures that several cases report."""

import numpy as np


def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The relative L2 difference from `theirs`."""
    squares = np.square(ours.ravel() - theirs.ravel(), dtype=float).sum()
    return float(np.sqrt(squares / np.square(theirs, dtype=float).sum()))


def span(values: list[float]) -> str:
    """The least and the greatest, for one cell of a table."""
    if not np.isfinite(values).all():
        raise ValueError(f"not all of {values} are finite")
    return f"{min(values):.2f} to {max(values):.2f}" if values else "none"
