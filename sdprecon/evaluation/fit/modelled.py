"""What a scan's factors and background are made of, as far as the test of fit must know.

A measurement has only the products. To try a remedy, such as a shifted map or twice the scatter,
the test needs the parts, and a small sample of each is enough.
"""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import Values

ATTENUATION = "attenuation_map", "attenuation_factors", "attenuation_correction"
EFFICIENCIES = "normalisation", "normalisation_correction", "factors"

_ROWS, _SLABS = 24, 20
_VIEWS_IN_ROW = 1 / 6, 1 / 2, 5 / 6


@dataclass(frozen=True, eq=False)
class Modelled:
    """The terms of one scan. The default stands for factors and a background of unknown make."""

    keys: frozenset[str] = frozenset({"factors", "background"})
    """The keys of `input` that are in effect."""
    survival: np.ndarray | None = None
    """The `sample` of the probability that both photons leave the body."""
    scatter: np.ndarray | None = None
    """The `sample` of the scatter in the background."""
    scatter_scale: float | None = None
    """If the scatter was estimated, the fitted amount over the one that the physics gives."""
    map_is_movable: bool = False
    """Whether there is a map, and `input.origin_ras_mm` and `input.position` move it."""
    map_is_cut: bool = False
    """Whether the map ends within the scanner, in the middle of matter."""

    def has(self, *keys: str) -> bool:
        """Tell whether any of these keys of `input` is in effect."""
        return not self.keys.isdisjoint(keys)


def rows_of(layout: Layout) -> list[np.ndarray]:
    """Split the views into rows of neighbours."""
    count = min(layout.views, _ROWS)
    return np.split(np.arange(layout.views), np.arange(1, count) * layout.views // count)


def slabs_of(layout: Layout) -> tuple[np.ndarray, float]:
    """Give the (planes, slabs) matrix that adds up planes of similar height, and a slab's mm."""
    axial = layout.axial_mm()
    heights = np.unique(axial)
    count = min(_SLABS, len(heights), layout.scanner.rings)
    slab_mm = (np.ptp(axial) + np.diff(heights).min(initial=layout.scanner.ring_pitch_mm)) / count
    slab = np.floor(axial / slab_mm + count / 2).astype(int)
    return (slab[:, None] == np.arange(count)).astype(np.float32), float(slab_mm)


def sample_shape(layout: Layout) -> tuple[int, int, int]:
    return len(rows_of(layout)), layout.bins, slabs_of(layout)[0].shape[1]


def sample(sinogram: Values, layout: Layout, positive: bool = False) -> np.ndarray:
    """Give a smooth term's mean over a few views of each row, as (rows, bins, slabs).

    With `positive`, zeros mark dead lines and are left out. Where all are dead, the mean is 1.
    """
    summing, means = slabs_of(layout)[0], []
    for row in rows_of(layout):
        views = np.unique(row[(np.array(_VIEWS_IN_ROW) * len(row)).astype(int)])
        block = np.asarray(sinogram[views], np.float32)
        total, lines = block.sum(axis=0) @ summing, len(views) * summing.sum(axis=0)
        if positive and block.min() <= 0:
            lines = (block > 0).sum(axis=0, dtype=np.float32) @ summing
        means.append(np.divide(total, lines, np.full_like(total, positive), where=lines > 0))
    return np.array(means)
