"""Counts and the terms that predict them: mean = factors x (line integrals in mm) + background."""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.layout import Layout
from sdprecon.projection.tof_bins import TofBins


@dataclass(frozen=True, eq=False)
class TofCounts:
    """The TOF bins that hold counts; `counts` and `background` are float32, one for each."""

    bins: TofBins
    counts: np.ndarray
    background: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """One bed position. The arrays are C-ordered float32 of shape (views, bins, planes).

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
