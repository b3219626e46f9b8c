"""The cylinder in whose sinogram the lines of a table of crystals are binned.

The test of fit, the estimate of scatter, a computed kappa and the pictures need only a coarse
sinogram, so its size is bounded whatever the number of crystals. Its views also make the subsets.
"""

import math

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.layout import Layout, span_segments
from sdprecon.geometry.scanner import FWHM_PER_SIGMA, MM_PER_PS, Scanner, TimeOfFlight

_MOST_RINGS, _ENOUGH_BINS, _MOST_BINS = 24, 127, 255
_VIEWS_UNIT, _MOST_UNITS = 24, 10  # so that the usual numbers of subsets divide the views


def nearby_cylinder(
    crystals: Crystals, fwhm_ps: float | None = None, step_ps: float | None = None
) -> Layout:
    """Return the layout of a cylinder that encloses the crystals, with TOF if `fwhm_ps` is given.

    `step_ps` is the step to which the events' times were rounded, which widens the response.
    """
    across, axial = crystals.size_mm
    x, y, z = crystals.centres.T.astype(float)
    radius_mm, field_mm = float(np.hypot(x, y).max()), crystals.field_radius_mm
    # The lines lie half a crystal apart. Only a scanner of few crystals needs bins so fine.
    bin_mm = max(min(across, 2 * field_mm / _ENOUGH_BINS), across / 2, 2 * field_mm / _MOST_BINS)
    reach = max(math.ceil(field_mm / bin_mm - 0.5), 1)
    if field_mm >= radius_mm:
        raise InputError(
            f"field_radius_mm is {field_mm:g}, but no crystal is further than {radius_mm:.4g} mm "
            "from the axis"
        )
    length_mm = 2 * float(np.abs(z).max()) + axial
    rings = min(max(round(length_mm / axial), 2), _MOST_RINGS) if np.ptp(z) else 1
    units = round(math.pi * radius_mm / across / 2 / _VIEWS_UNIT)
    views = _VIEWS_UNIT * min(max(units, 2), _MOST_UNITS)
    tof = None
    if fwhm_ps:
        fwhm_ps = math.hypot(fwhm_ps, (step_ps or 0) * FWHM_PER_SIGMA / math.sqrt(12))
        # The bins reach across the ring, and as far beyond it as the response does.
        reach_ps = radius_mm / MM_PER_PS + fwhm_ps
        bin_ps = max(fwhm_ps / 4, reach_ps / _MOST_BINS)
        tof = TimeOfFlight(2 * math.ceil(reach_ps / bin_ps) + 1, bin_ps, fwhm_ps)
    return Layout(
        Scanner(2 * views, max(radius_mm, (reach + 1) * bin_mm), rings, length_mm / rings),
        views,
        2 * reach + 1,
        span_segments(rings, 2 * (rings // 8) + 1, rings - 1),
        bin_size_mm=bin_mm,
        tof=tof,
        crystals=crystals,
    )
