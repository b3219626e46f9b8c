"""What looks wrong in a measurement before it is reconstructed."""

import math

import numpy as np

from sdprecon.config.data import MeasuredInput
from sdprecon.datasets.terms.geometry import Geometry
from sdprecon.formats.sinogram import Sinogram
from sdprecon.model.measurement import DEAD, Measurement, in_dead_lines

_SAMPLED_VIEWS = 16


def raw_data_doubts(
    input: MeasuredInput, geometry: Geometry, terms: dict[str, Sinogram]
) -> list[str]:
    """Say what raw data lacks, or may have twice."""
    doubts = []
    attenuation = {"factors", "attenuation_factors", "attenuation_correction"}
    if geometry.raw and not (input.attenuation_map or terms.keys() & attenuation):
        doubts.append("no attenuation is modelled; input.attenuation_map names a map")
    if "delayeds" in terms and not input.has_randoms and (input.background or input.additive):
        doubts.append(
            "the file's own delayeds are added to the given background; if that holds the randoms "
            "already, set input.randoms to 0"
        )
    return doubts


def measurement_doubts(data: Measurement) -> list[str]:
    """Judge the counts against the background and the factors, by a sample of the views."""
    if not data.counts.any():
        return ["there are no counts"]
    least, whole, total, expected = DEAD * data.factors.max(), True, 0.0, 0.0
    for view in range(0, len(data.counts), len(data.counts) // _SAMPLED_VIEWS + 1):
        counts, live = data.counts[view], data.factors[view] > least
        whole = whole and not ((counts != np.rint(counts)) & live).any()
        total += float((counts * live).sum(dtype=np.float64))
        expected += float((data.background[view] * live).sum(dtype=np.float64))
    doubts = []
    if not whole:
        doubts.append("the counts are not whole numbers; the model expects uncorrected prompts")
    if expected > total + min(3 * math.sqrt(expected), total):
        doubts.append("the background exceeds the counts; is it on their scale?")
    lost, usual = in_dead_lines(data)
    if lost > usual + 5 * math.sqrt(usual):
        doubts.append(f"{lost:,.6g} counts lie in dead bins, and are ignored")
    return doubts
