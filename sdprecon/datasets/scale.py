"""Works out a measured scan's `Scale` from its `input` section and its reader."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.scale import BQ_PER_ML, COUNTS_PER_MM, DECAYS_PER_ML, Scale, Times
from sdprecon.datasets.events.counting import Counted
from sdprecon.datasets.readers.base import Reader
from sdprecon.datasets.readers.normalisation import NormalisationFolder
from sdprecon.datasets.readers.siemens import SiemensFile, SiemensNorm
from sdprecon.datasets.terms.base import ABSOLUTE, Efficiencies
from sdprecon.errors import InputError, naming
from sdprecon.geometry.detectors import has_own_bins, ring_pairs
from sdprecon.geometry.layout import Layout

_LEAST_SECONDS = 1e-9  # a factor below this would take the efficiencies out of float32's range
_MOST_SECONDS = 30 * 86400
_WITH_TIMES = "a Siemens list, a GATE or PETSIRD file, or an array with a column such as time_s"


def is_rate(input: MeasuredInput, reader: Reader, frame: Times | None) -> bool:
    """Tell whether the image is a rate, and refuse keys that contradict the data's times.

    It is with a stated duration, and for data with times of its own once a frame, a calibration or
    a half-life is asked for.
    """
    asked = frame or input.calibration or input.half_life_s or input.branching_fraction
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


def planned_scale(
    input: MeasuredInput,
    reader: Reader,
    normalisation: Reader | None,
    layout: Layout,
    efficiencies: Efficiencies,
    rate: bool,
    doubts: list[str],
) -> Scale:
    """Give the scale as far as it is known before the counts are read: all but its times."""
    exam, lines = input.stated_exam().over(reader.exam()), None
    if efficiencies == "none" and reader.is_raw and ((merged := _merged(layout)) != 1).any():
        views = " times the views that it merges" if merged[0] > ring_pairs(layout)[0] else ""
        doubts.append(
            f"no normalisation: each plane's efficiency is its number of ring pairs{views}"
        )
        lines = merged.astype(np.float32)
    unit = COUNTS_PER_MM if reader.has_times and not layout.crystals else ""
    if efficiencies == "depth":  # it leaves out the energy window's losses
        unit = COUNTS_PER_MM
    elif efficiencies in ABSOLUTE:
        unit = DECAYS_PER_ML
    if efficiencies == "assumed" and not (input.unit or input.calibration):
        doubts.append(
            "decays/ml assumes an ideal detector, which stops every photon; a real one reads far "
            "lower. `sdprecon normalise` measures it; input.normalisation: geometric confirms it"
        )
    if unit and rate:
        unit += "/s"
    if rate and exam.half_life_s is None:
        doubts.append("no half-life is known, so decay is not corrected; give input.half_life_s")
    calibration = _calibration(input, reader, normalisation, unit, doubts)
    return Scale(
        unit=input.unit or (BQ_PER_ML if calibration else unit),
        is_rate=rate,
        half_life_s=exam.half_life_s if rate else None,
        calibration=calibration or 1.0,
        lines_per_bin=lines,
    )


def norm_calibration(
    input: MeasuredInput, reader: Reader, normalisation: Reader | None
) -> float | None:
    """Give the calibration in a Siemens norm file, if that is asked for."""
    if input.calibration != "norm":
        return None
    with naming("input.calibration"):
        if not (isinstance(normalisation, SiemensNorm) and isinstance(reader, SiemensFile)):
            raise InputError(
                "norm needs a Siemens list or sinogram, and its norm file as input.normalisation"
            )
        return normalisation.calibration(reader, input.branching_fraction)


def _merged(layout: Layout) -> np.ndarray:
    """The pairs of detectors in a bin of each plane. The Vision's views merge 7.98 on average."""
    views = layout.scanner.detectors / (2 * layout.views) if has_own_bins(layout) else 1
    return ring_pairs(layout) * views


def _calibration(
    input: MeasuredInput, reader: Reader, normalisation: Reader | None, unit: str, doubts: list[str]
) -> float | None:
    """The Bq/ml for one `unit`, if that is known. Only decays that give a positron are seen."""
    stated, own = input.branching_fraction, reader.branching_fraction()
    if input.calibration == "norm":
        return norm_calibration(input, reader, normalisation)
    if input.calibration:
        if unit.startswith(DECAYS_PER_ML) and not stated and input.calibration == 1:
            known = f", which {reader.path.name} gives as {own:g}" if own else ""
            doubts.append(
                "with input.calibration 1, Bq/ml counts positrons; input.branching_fraction "
                f"divides by the isotope's branching fraction{known}"
            )
        return input.calibration / (stated or 1)
    if unit == f"{DECAYS_PER_ML}/s":
        counts_positrons = (
            isinstance(normalisation, NormalisationFolder) and normalisation.positrons
        )
        fraction = stated or (own if counts_positrons else None)
        return fraction and 1 / fraction
    if stated:
        raise InputError(
            f"input.branching_fraction: turns {DECAYS_PER_ML}/s into Bq/ml, but the image is in "
            f"{unit or 'no unit'}; it needs a rate, and input.calibration or a normalisation that "
            "is geometric or from `sdprecon normalise`"
        )
    return None


def scale_of(
    planned: Scale,
    input: MeasuredInput,
    reader: Reader,
    layout: Layout,
    counted: Counted,
    doubts: list[str],
) -> Scale:
    """Complete a planned scale by what the events have shown. Its times count from the start."""
    start_s, spans_s = counted.start_s, counted.spans_s
    if not spans_s:
        start_s = input.acquisition[0][0] if input.acquisition else 0.0
        spans_s = input.acquisition or _stated_span(reader, planned.is_rate)
    scale = timed(planned, spans_s, start_s)
    if scale.is_rate and scale.times_s is None:
        raise InputError("input: the scan's duration is unknown, so its image cannot be a rate")
    if scale.times_s and not _LEAST_SECONDS < scale.seconds < 1 / _LEAST_SECONDS:
        raise InputError(
            f"input: {scale.times_s[0]:g} to {scale.times_s[1]:g} s comes to {scale.seconds:.3g} s "
            "once decay is corrected; are the times and the half-life in seconds?"
        )
    if scale.counted_s > _MOST_SECONDS:
        doubts.append(f"the scan lasts {scale.counted_s / 86400:,.0f} days; are its times in s?")
    one_ring = layout.scanner.rings == 1 and not layout.crystals
    pitch_mm = layout.scanner.ring_pitch_mm
    if input.normalisation == "geometric" and one_ring and counted.length_mm > 1.1 * pitch_mm:
        doubts.append(
            f"the one ring takes the events of {counted.length_mm:.3g} mm along z, but "
            f"input.normalisation: geometric is that of a ring of {pitch_mm:g} mm, so the image "
            "has no unit; give scanner.rings and ring_pitch_mm"
        )
        return replace(scale, unit=input.unit or "")
    return scale


def timed(scale: Scale, spans_s: Sequence[Times], start_s: float) -> Scale:
    """Give a scale its periods, which are on a clock that read `start_s` at the scan's start."""
    # Rounding keeps a frame that ends at 0.3 s from ending at 0.30000000000001 s.
    spans = tuple((round(a - start_s, 9), round(b - start_s, 9)) for a, b in spans_s)
    return replace(scale, spans_s=spans, clock_start_s=start_s)


def _stated_span(reader: Reader, rate: bool) -> list[Times]:
    """A total does without the times in a sinogram's header, if those cannot be read."""
    try:
        return [times] if (times := reader.times_s()) else []
    except InputError:
        if rate:
            raise
    return []
