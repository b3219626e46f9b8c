"""The Siemens scanners whose raw data is read, with STIR's dimensions and the usual binning."""

from typing import NamedTuple

from sdprecon.geometry.detectors import Gaps
from sdprecon.geometry.scanner import Energy, Scanner, TimeOfFlight


class Buckets(NamedTuple):
    """The groups of `blocks` whose singles are counted together: `rings` by `detectors` crystals.

    They are numbered around the ring first. A list's tags count singles in steps of `tag_scale`.
    """

    rings: int
    detectors: int
    blocks: int
    tag_scale: float


class Model(NamedTuple):
    """A scanner, with the sinogram that its own software reconstructs.

    `codes` are its values of `originating system`. The crystal efficiencies in its norm files lie
    `norm_roll` places before the detectors that they belong to, and so do its `buckets`. Those are
    given only where the dead time in its norm files is understood. `bin_mm` is the length by
    which their calibration measures lines, where that was checked on a measured scan.
    """

    preset: str
    name: str
    codes: tuple[str, ...]
    scanner: Scanner
    gaps: Gaps
    energy: Energy
    views: int
    bins: int
    span: int
    max_ring_difference: int
    tof: TimeOfFlight | None = None
    norm_roll: int = 0
    buckets: Buckets | None = None
    bin_mm: float | None = None


_MMR = Model(
    "mmr", "mMR", ("2008",), Scanner(504, 335.0, 64, 4.0625), Gaps(across=9),
    Energy(430, 610, 0.145), views=252, bins=344, span=11, max_ring_difference=60, norm_roll=1,
    buckets=Buckets(rings=8, detectors=18, blocks=2, tag_scale=8), bin_mm=2.0445,
)  # fmt: skip
_MCT = Model(
    "mct", "mCT", ("1104", "1094", "2011"), Scanner(672, 428.0, 55, 4.054), Gaps(14, axial=14),
    Energy(435, 650, 0.115), views=168, bins=400, span=11, max_ring_difference=49,
    tof=TimeOfFlight(13, 312.0, 555.0),
)  # fmt: skip
_VISION = Model(
    "vision", "Vision 600", ("1208",), Scanner(798, 417.0, 80, 3.29114, 1.85638), Gaps(across=21),
    Energy(435, 585, 0.09), views=50, bins=520, span=19, max_ring_difference=79,
    tof=TimeOfFlight(33, 143.231, 214.0),
)  # fmt: skip

MODELS = {model.preset: model for model in (_MMR, _MCT, _VISION)}
