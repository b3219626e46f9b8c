"""What real crystals make of scattered photons, which do not arrive along their line."""

import numpy as np

from sdprecon.model.listmode.detection import ACROSS_SINES
from sdprecon.model.measurement import Measurement

# An energy window passes Compton angles of about 25 degrees. Each photon's path then departs from
# the line by half of that, of which this many radians lie across the scanner.
_DEPARTURE = 0.15


def scatter_over_trues(data: Measurement) -> np.ndarray:
    """Give the (bins, 1) efficiency for scatter, over that for trues on the same line.

    Deep crystals gain on lines far from the axis, which meet them at a slant. But a scattered
    pair comes from within the object, so it has the mean gain of the lines of trues near its own.
    """
    layout = data.layout
    sines = layout.radial_mm() / layout.scanner.radius_mm
    if data.events and len(data.events.detection.response.kinds):
        curve = data.events.detection.response.values[:, :, 0].mean(axis=0)
        gains = np.interp(sines, ACROSS_SINES, curve + curve[::-1]) ** 2
    elif layout.depth:
        gains = layout.depth.stopped(np.sqrt(np.maximum(1 - sines**2, 0))) ** 2
    else:
        return np.ones((layout.bins, 1), np.float32)
    counts, background = (np.einsum("vbp->b", each) for each in (data.counts, data.background))
    weights = np.exp(-0.5 * ((sines[:, None] - sines) / _DEPARTURE) ** 2)
    weights *= np.maximum(counts - background, 1e-9)
    return ((weights * gains).sum(axis=1) / weights.sum(axis=1) / gains).astype(np.float32)[:, None]
