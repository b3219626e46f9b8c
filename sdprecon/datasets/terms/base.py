"""What the terms of rings and of a table take and give.

Both classes are opened once, and hold nothing that changes with time. Their `fused` multiplies them
out for one frame. Their `efficiencies` say where those come from.
"""

from typing import Literal, NamedTuple

import numpy as np

from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.image import Image
from sdprecon.model.listmode.binning import Randoms
from sdprecon.model.measurement import Measurement

Efficiencies = Literal["none", "given", "depth", "geometric", "assumed", "measured"]
ABSOLUTE = "geometric", "assumed", "measured"
"""These give decays per ml: an ideal detector's, stated or not, or a normalisation scan's."""


class Attenuation(NamedTuple):
    """A map in 1/mm, the placement of the scan in it, and each sinogram line's survival."""

    mu: Image
    placement: Placement
    survival: np.ndarray


class Fused(NamedTuple):
    """A measurement, with the parts that its factors and its background were made of."""

    measurement: Measurement
    parts: dict[str, Sinogram]
    """By the names in `TermFiles`. They may be left out, unless they were asked for."""
    has_randoms: bool
    survival_sample: np.ndarray | None = None
    scatter_sample: np.ndarray | None = None
    """For the test of fit, if those terms were given as sinograms."""
    pair_randoms: Randoms | None = None
    """Those of a table's pairs."""
