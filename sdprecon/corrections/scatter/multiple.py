"""Multiple scatter, derived from single scatter with no constant of its own.

If a pair of photons scatters once r times as often as never, then by Poisson's law it scatters
twice r / 2 times as often as once. The ratio r is taken for each view, since it grows with the
path through the body.

The second scattering also widens the radial profile. In about half of the cases it befalls the
other photon, and adds as much variance again as the first did. In the rest, the energy window
limits both deflections together, so that little is added.
"""

import numpy as np

from sdprecon.corrections.scatter.cells import Cells
from sdprecon.corrections.scatter.matrices import along, means

_MOST_PER_TRUE = 2.0  # beyond any patient; more means that the trues were not measured


def with_multiple(single: np.ndarray, trues: np.ndarray, cells: Cells) -> np.ndarray:
    """Add multiple scatter to `single`, which has the shape (*nodes.shape, parts or TOF bins).

    `trues` is the unscattered counts that the same activity gives in the cells.
    """
    summed = single.sum(axis=3)
    if not (summed.any() and trues.any()):
        return single
    coarse, angles = cells.layout, cells.nodes.radial_angles()
    unscattered = _variance(np.arcsin(coarse.radial_mm() / coarse.scanner.radius_mm), trues)
    added = max((_variance(angles, summed) - unscattered) / 2, 1e-6)
    blur = means(np.exp(-((angles[:, None] - angles) ** 2) / (2 * added)))

    own = np.arange(len(single)) * np.pi / len(single) + cells.nodes.layout.angles()[0]
    # Neighbouring views are pooled, since some may be dead or have few counts.
    near = np.exp(-0.5 * (np.sin(own[:, None] - coarse.angles()) * len(single) / np.pi) ** 2)
    once, never = (
        np.einsum("nv,v->n", near, counts.sum(axis=(1, 2), dtype=float))
        for counts in (cells.expected(summed), trues)
    )
    per_true = np.minimum(once / never, _MOST_PER_TRUE).astype(np.float32)
    return single + per_true[:, None, None, None] / 2 * along(blur, single, 1)


def _variance(places: np.ndarray, sinogram: np.ndarray) -> float:
    """The variance of the radial profile, over all views and planes."""
    return float(np.average(places**2, weights=sinogram.sum(axis=(0, 2), dtype=float)))
