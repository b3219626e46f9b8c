"""Finds, in any scan of a table, how a crystal's efficiency depends on its place in its block.

A crystal at the edge of a block loses the photons that scatter out of it. How many depends on the
readout, so the depth cannot tell. But no object repeats from block to block, so the counts can.
"""

import numpy as np

from sdprecon.corrections.detector.pooling import pooled
from sdprecon.corrections.detector.symmetry import places_of
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.binning import Coincidences
from sdprecon.model.listmode.detection import Detection
from sdprecon.projection.listmode.cells import CellIndexer
from sdprecon.projection.listmode.ray_kernels import Lines

_PAIRS, _EVENTS = 5e5, 500_000  # in the samples
_VIEWS, _BINS, _SLICES = 8, 32, 12  # of cells that follow the object, and are too large for blocks


def block_pattern(detection: Detection, layout: Layout, prompts: Coincidences) -> np.ndarray:
    """Give a float32 factor for each crystal. Their mean is 1, and so is each if none repeats."""
    indexer, count, z_mm = CellIndexer(layout), len(detection.crystals), layout.axial_mm()
    slices = ((z_mm - z_mm.min()) * _SLICES / (np.ptp(z_mm) + 1)).astype(int)

    def cells_of(lines: Lines) -> np.ndarray:
        view, radial, plane = np.unravel_index(indexer(lines).cells, layout.shape)
        path = view * _VIEWS // layout.views * _BINS + radial * _BINS // layout.bins
        return path * _SLICES + slices[plane]

    def by_crystal(lines: Lines, values: np.ndarray) -> np.ndarray:
        return np.bincount(lines.first, values, count) + np.bincount(lines.second, values, count)

    events = prompts.chosen(np.arange(0, len(prompts.first), len(prompts.first) // _EVENTS + 1))
    counted = detection.lines(events.first, events.second)
    counts = (detection.of(counted) > 0) * (events.counts if len(events.counts) else 1.0)
    drawn = detection.pairs(stride=detection.stride_for(_PAIRS))
    pairs = detection.lines(*np.hstack([np.array(each.lines[1:3]) for each in drawn]))
    cells, efficiencies, size = cells_of(pairs), detection.of(pairs), _VIEWS * _BINS * _SLICES
    sensitivity = np.maximum(np.bincount(cells, efficiencies, size), 1e-30)
    source = np.bincount(cells_of(counted), counts, size) / sensitivity
    exposure = by_crystal(pairs, efficiencies * source[cells])
    if not exposure.any():
        return np.ones(count, np.float32)
    observed = by_crystal(counted, counts) * (exposure > 0)
    pattern = pooled(observed, exposure, places_of(detection.crystals)).by_place
    return (pattern / pattern.mean()).astype(np.float32)
