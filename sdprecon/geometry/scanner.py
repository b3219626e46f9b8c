"""The hardware: a cylinder of detector rings, and its timing."""

import math
from dataclasses import dataclass

from sdprecon.errors import InputError

MM_PER_PS = 0.299792458 / 2  # a time difference moves the event by half the light path
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Scanner:
    """`radius_mm` includes the depth of interaction; it is infinite for a parallel beam."""

    detectors: int
    radius_mm: float
    rings: int = 1
    ring_pitch_mm: float = 4.0
    view_offset_deg: float = 0.0

    def __post_init__(self) -> None:
        for name in ("detectors", "radius_mm", "rings", "ring_pitch_mm"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}")
        if not math.isfinite(self.ring_pitch_mm + self.view_offset_deg):
            raise InputError("ring_pitch_mm and view_offset_deg must be finite")


@dataclass(frozen=True)
class TimeOfFlight:
    """TOF bins, after mashing. Bin k is centred at t = (k - (bins - 1) / 2) x its width."""

    bins: int
    bin_ps: float
    fwhm_ps: float

    def __post_init__(self) -> None:
        for name in ("bins", "bin_ps", "fwhm_ps"):
            if not 0 < getattr(self, name) < 2**16:
                raise InputError(f"TOF {name} must lie in 1..65535, not {getattr(self, name)}")

    @property
    def bin_mm(self) -> float:
        return self.bin_ps * MM_PER_PS

    @property
    def sigma_mm(self) -> float:
        return self.fwhm_ps * MM_PER_PS / FWHM_PER_SIGMA
