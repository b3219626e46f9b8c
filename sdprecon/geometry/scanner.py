"""The scanner's hardware: a cylinder of detector rings, and its time-of-flight (TOF) bins."""

import math
from dataclasses import dataclass

from sdprecon.errors import InputError

MM_PER_PS = 0.299792458 / 2  # a time difference moves the event by half the light path
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LONGEST_MM = 1e9


@dataclass(frozen=True)
class Scanner:
    """A cylinder of `rings` rings, `ring_pitch_mm` apart, with `detectors` detectors in each.

    `radius_mm` includes the depth of interaction, so it is larger than the radius to the crystals'
    faces; it is infinite for a parallel beam. `view_offset_deg` is the angle of the first view
    before any mashing; of views that do not divide half of the detectors, it is the first's own.
    """

    detectors: int
    radius_mm: float
    rings: int = 1
    ring_pitch_mm: float = 4.0
    view_offset_deg: float = 0.0

    def __post_init__(self) -> None:
        for name in ("detectors", "radius_mm", "rings", "ring_pitch_mm"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}")
        for name in ("radius_mm", "ring_pitch_mm"):
            if _LONGEST_MM < getattr(self, name) < math.inf:
                raise InputError(
                    f"{name} must be below {_LONGEST_MM:g}, not {getattr(self, name):g}"
                )
        if not math.isfinite(self.ring_pitch_mm + self.view_offset_deg):
            raise InputError("ring_pitch_mm and view_offset_deg must be finite")


@dataclass(frozen=True)
class TimeOfFlight:
    """The number and width of the TOF bins, after mashing (merging), and the timing resolution.

    `bin_ps` and `fwhm_ps` are differences between the two photons' arrival times; 1 ps moves an
    event by about 0.15 mm. Bin k is centred at t = (k - (bins - 1) / 2) x `bin_mm`, where t is the
    transaxial position on the line that `geometry.layout` defines. With `along_line` the bins and
    the resolution measure t / cos(theta) instead, as a time difference does on an oblique line.
    """

    bins: int
    bin_ps: float
    fwhm_ps: float
    along_line: bool = False

    def __post_init__(self) -> None:
        for name in ("bins", "bin_ps", "fwhm_ps"):
            if not 0.01 <= getattr(self, name) < 2**16:
                raise InputError(f"TOF {name} must lie in 0.01..65535, not {getattr(self, name)}")

    @property
    def bin_mm(self) -> float:
        """The width of a TOF bin as a distance along the line."""
        return self.bin_ps * MM_PER_PS

    @property
    def sigma_mm(self) -> float:
        """The standard deviation of an event's measured position along the line."""
        return self.fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA


@dataclass(frozen=True)
class Energy:
    """The window of accepted energies. `resolution` is the FWHM at 511 keV, as a fraction."""

    low_kev: float
    high_kev: float
    resolution: float
