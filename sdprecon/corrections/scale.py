"""What one unit of an image stands for: the scan's duration, the decay and the calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from sdprecon.errors import InputError

Times = tuple[float, float]  # a start and an end, in s

BQ_PER_ML, DECAYS_PER_ML, COUNTS_PER_MM = "Bq/ml", "decays/ml", "counts/mm"
TOTALS = DECAYS_PER_ML, COUNTS_PER_MM
_SAME_HALF_LIFE = 0.01  # tables differ a little
_MOST_HALF_LIVES = 20  # between two bed positions; a millionth of the activity is then left


@dataclass(frozen=True)
class Scale:
    """How an image's values become counts, apart from the geometry, efficiency and attenuation:

    trues = lines_per_bin x seconds / calibration x efficiency x survival x line integral.
    """

    unit: str = ""
    """The image's unit, or "" if the data's scale is unknown."""
    spans_s: tuple[Times, ...] = ()
    """The periods in which the counts were taken, in order; none if they are unknown.

    Time 0 is the start of the scan, of which they may be only one frame.
    """
    is_rate: bool = False
    """Whether the counts are divided by `seconds`; otherwise the image is their total."""
    half_life_s: float | None = None
    """The half-life by which the image is corrected for decay to time 0, if it is."""
    reference: datetime | None = None
    """The date and time of time 0, for the scale of an `Exam` that knows it."""
    clock_start_s: float = 0.0
    """What the events' own clock read at time 0."""
    calibration: float = 1.0
    """The image's units for one unit of the uncalibrated image."""
    lines_per_bin: np.ndarray | None = field(default=None, compare=False)
    """The lines that a bin of each plane merges, unless the efficiencies include that."""

    @property
    def times_s(self) -> Times | None:
        """When the counts begin and end, if that is known."""
        return (self.spans_s[0][0], self.spans_s[-1][1]) if self.spans_s else None

    @property
    def counted_s(self) -> float:
        """For how long the counts were taken, without any pauses; 0 if that is unknown."""
        return sum(end - start for start, end in self.spans_s)

    @property
    def seconds(self) -> float:
        """The decays in the scan of a source that has 1 Bq at time 0, or 1 for a total."""
        return sum(map(self.decays_in, self.spans_s)) if self.is_rate else 1.0

    def decays_in(self, span_s: Times) -> float:
        """Give the integral of exp(-lambda t) over a period, with lambda = ln 2 / the half-life."""
        start_s, end_s = span_s
        if self.half_life_s is None:
            return end_s - start_s
        rate = math.log(2) / self.half_life_s
        return math.exp(min(-rate * start_s, 100)) * -math.expm1(-rate * (end_s - start_s)) / rate

    def decay_factor(self, span_s: Times) -> tuple[float, float]:
        """Give the factor that corrects a period for decay, and when the source has its mean.

        The factor is 2 to the power of that time over the half-life.
        """
        start_s, end_s = span_s
        if self.half_life_s is None or end_s <= start_s:
            return 1.0, (start_s + end_s) / 2
        if not (decays := self.decays_in(span_s)) > 1e-30:
            raise InputError(f"a half-life of {self.half_life_s:g} s leaves nothing to be scanned")
        factor = (end_s - start_s) / decays
        return factor, math.log2(factor) * self.half_life_s


def delays_s(scales: Sequence[Scale]) -> list[float]:
    """Give how long after the earliest each scale's time 0 is.

    Their dates and times tell, if all are known. Those that these do not tell apart are taken to
    share the clock of their events, as the runs of one simulation do.
    """
    references = [scale.reference for scale in scales if scale.reference]
    late_s = [0.0] * len(scales)
    if len(references) == len(scales):
        late_s = [(reference - min(references)).total_seconds() for reference in references]
    clocks = list(zip(late_s, (scale.clock_start_s for scale in scales), strict=True))
    return [late + own - min(c for other, c in clocks if other == late) for late, own in clocks]


def joining_factors(scales: Sequence[Scale]) -> list[float]:
    """Give the factors that correct images for the decay since the earliest one's time 0."""
    half_lives = [scale.half_life_s for scale in scales if scale.half_life_s]
    if len(half_lives) < len(scales):
        return [1.0] * len(scales)
    late_s = delays_s(scales)
    if max(late_s) > _MOST_HALF_LIVES * half_lives[-1]:
        references = [scale.reference for scale in scales if scale.reference]
        began = f"{max(late_s):g} s apart"
        if len(set(references)) > 1:
            began = f"from {min(references)} to {max(references)}"
        raise InputError(
            f"the bed positions began {began}, which is more than {_MOST_HALF_LIVES} half-lives; "
            "check each one's input.exam.start"
        )
    return [2 ** (late / half_lives[-1]) for late in late_s]


def common_unit(scales: Sequence[Scale], names: Sequence[object]) -> str:
    """Give the unit of some images that are to be joined. Images in different units are refused.

    So are a rate and a total, and images that are corrected for different decay.
    """
    for scale, name in zip(scales, names, strict=True):
        if words := _difference(scale, scales[0]):
            raise InputError(
                f"{name} is {words[0]}, and {names[0]} {words[1]}, so they cannot be joined"
            )
    return scales[0].unit


def _difference(*pair: Scale) -> list[str]:
    """What sets two scales apart, in words for each. A unit says whether it is a rate."""
    one, other = pair
    if one.unit != other.unit:
        return [f"in {scale.unit or 'no unit'}" for scale in pair]
    if one.is_rate != other.is_rate and not one.unit:
        return ["a rate" if scale.is_rate else "a total" for scale in pair]
    if not math.isclose(one.half_life_s or 0, other.half_life_s or 0, rel_tol=_SAME_HALF_LIFE):
        return [
            f"corrected for a half-life of {scale.half_life_s:g} s"
            if scale.half_life_s
            else "not corrected for decay"
            for scale in pair
        ]
    return []
