"""Works out a measured scan's `Scale` from its `input` section and its reader."""

from collections.abc import Sequence

import numpy as np

from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.scale import BQ_PER_ML, COUNTS_PER_MM, DECAYS_PER_ML, Scale, Times
from sdprecon.datasets.readers.base import Reader
from sdprecon.datasets.readers.siemens import SiemensFile, SiemensNorm
from sdprecon.datasets.terms.base import Efficiencies
from sdprecon.errors import InputError, naming
from sdprecon.geometry.detectors import ring_pairs
from sdprecon.geometry.layout import Layout

_LEAST_SECONDS = 1e-9  # a factor below this would take the efficiencies out of float32's range
_WITH_TIMES = "a Siemens list, a GATE or PETSIRD file, or an array with a column such as time_s"


def is_rate(input: MeasuredInput, reader: Reader, frame: Times | None) -> bool:
    """Tell whether the image is a rate, and refuse keys that contradict the data's times.

    It is with a stated duration, and for data with times of its own once a frame, a calibration or
    a half-life is asked for.
    """
    asked = frame or input.calibration or input.half_life_s
    rate = bool(input.acquisition or (asked and reader.has_times))
    corrected = "decay" in input.stated_exam().corrections
    if input.duration_s and reader.has_times:
        raise InputError(
            "input.duration_s: this data has its own times; frame_s takes a part, and "
            "acquisition_s says when the scanner was counting"
        )
    if input.half_life_s and not (rate or corrected):
        raise InputError(
            f"input.half_life_s: needs times, as in {_WITH_TIMES}; for other data give "
            "input.duration_s"
        )
    if corrected and rate:
        raise InputError(
            "input.exam.corrections: lists decay, which would be corrected twice, since the scan's "
            "times are used too"
        )
    if frame and not (input.events and reader.has_times):
        raise InputError(f"input.frame_s: needs events with times: {_WITH_TIMES}")
    return rate


def calibration_of(input: MeasuredInput, reader: Reader, normalisation: Reader | None) -> float:
    """Give the image's units for one unit of the uncalibrated image."""
    if input.calibration != "norm":
        return input.calibration or 1.0
    with naming("input.calibration"):
        if not (isinstance(normalisation, SiemensNorm) and isinstance(reader, SiemensFile)):
            raise InputError(
                "norm needs a Siemens list or sinogram, and its norm file as input.normalisation"
            )
        return normalisation.calibration(reader)


def scale_of(
    input: MeasuredInput,
    reader: Reader,
    layout: Layout,
    efficiencies: Efficiencies,
    spans_s: Sequence[Times],
    rate: bool,
    doubts: list[str],
) -> Scale:
    """Give the scale of the counts that were taken in `spans_s`, if their events tell that.

    Its calibration is left to `calibration_of`.
    """
    exam = input.stated_exam().over(reader.exam())
    lines = None
    if efficiencies == "none" and reader.is_raw and ((pairs := ring_pairs(layout)) != 1).any():
        doubts.append("no normalisation: each plane's efficiency is its number of ring pairs")
        lines = pairs.astype(np.float32)
    unit = COUNTS_PER_MM if reader.has_times and not layout.crystals else ""
    if efficiencies == "depth":  # it leaves out the energy window's losses
        unit = COUNTS_PER_MM
    elif efficiencies in ("geometric", "assumed", "measured"):
        unit = DECAYS_PER_ML
    if efficiencies == "assumed" and not (input.unit or input.calibration):
        doubts.append(
            "decays/ml assumes an ideal detector, which stops every photon; a real one reads far "
            "lower. `sdprecon normalise` measures it; input.normalisation: geometric confirms it"
        )
    if unit and rate:
        unit += "/s"
    scale = Scale(
        unit=input.unit or (BQ_PER_ML if input.calibration else unit),
        spans_s=tuple(spans_s or input.acquisition or _stated_span(reader, rate)),
        is_rate=rate,
        half_life_s=exam.half_life_s if rate else None,
        reference=exam.start,
        lines_per_bin=lines,
    )
    if rate and scale.times_s is None:
        raise InputError("input: the scan's duration is unknown, so its image cannot be a rate")
    if rate and scale.half_life_s is None:
        doubts.append("no half-life is known, so decay is not corrected; give input.half_life_s")
    if scale.times_s and not _LEAST_SECONDS < scale.seconds < 1 / _LEAST_SECONDS:
        raise InputError(
            f"input: {scale.times_s[0]:g} to {scale.times_s[1]:g} s comes to {scale.seconds:.3g} s "
            "once decay is corrected; are the times and the half-life in seconds?"
        )
    return scale


def _stated_span(reader: Reader, rate: bool) -> list[Times]:
    """A total does without the times in a sinogram's header, if those cannot be read."""
    try:
        return [times] if (times := reader.times_s()) else []
    except InputError:
        if rate:
            raise
    return []
