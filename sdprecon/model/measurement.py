"""The measured counts, and the terms that predict their mean from an image.

In each bin, mean = factors x (line integrals in mm) + background.
"""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.projection.tof_bins import TofBins


@dataclass(frozen=True, eq=False)
class TofCounts:
    """The time-of-flight bins that hold counts, with the counts and expected background of each.

    `counts` and `background` are flat float32 arrays, with one value for each entry of `bins`.
    """

    bins: TofBins
    counts: np.ndarray
    background: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """The data of one bed position, as C-ordered float32 arrays of shape (views, bins, planes).

    `factors` multiplies the line integrals, so it holds attenuation and efficiency, not the
    correction factors that are their reciprocals. `background` is the expected randoms and scatter,
    in counts; it is not multiplied by `factors`.

    With TOF, `counts` and `background` are sums over all TOF bins, `factors` is shared by the TOF
    bins of a line, and `tof` lists the bins with counts: the likelihood needs no others.
    """

    layout: Layout
    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    tof: TofCounts | None = None

    def __post_init__(self) -> None:
        for array in (self.counts, self.factors, self.background):
            # The kernels index these without bounds checks.
            if (array.shape, array.dtype) != (self.layout.shape, np.float32):
                raise ValueError(f"expected float32 {self.layout.shape}, not {array.shape}")
            if not array.flags.c_contiguous:
                raise ValueError("sinograms must be C-ordered")
        if (self.tof is None) != (self.layout.tof is None):
            raise ValueError("TOF counts and a TOF layout go together")
