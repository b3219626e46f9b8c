"""What looks wrong in a measurement before it is reconstructed."""

import math

import numpy as np

from sdprecon.config.data import MeasuredInput
from sdprecon.model.measurement import DEAD, Measurement, in_dead_lines

_SAMPLED_VIEWS = 16


def input_doubts(input: MeasuredInput, is_raw: bool, has_randoms: bool) -> list[str]:
    """Say what raw data lacks, or may have twice."""
    doubts = []
    sinograms = input.factors, input.attenuation_factors, input.attenuation_correction
    if is_raw and not (input.attenuation_map or any(sinograms)):
        doubts.append("no attenuation is modelled; input.attenuation_map names a map")
    if has_randoms and not input.has_randoms and (input.background or input.additive):
        doubts.append(
            "the file's own delayeds are added to the given background; if that holds the randoms "
            "already, set input.randoms to 0"
        )
    return doubts


def measurement_doubts(data: Measurement) -> list[str]:
    """Judge the counts against the background and the factors, by a sample of the views."""
    if not any(view.any() for view in data.counts):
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
    lost, usual = in_dead_lines(data, least)
    if lost > usual + 5 * math.sqrt(usual) and not data.events:  # a list leaves them out itself
        doubts.append(f"{lost:,.6g} counts lie in dead bins, and are ignored")
    return doubts
