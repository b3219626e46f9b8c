"""This module brings the bed positions of one scan onto one clock, and finds their middle."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sdprecon.corrections.scale import TOTALS, delays_s, joining_factors
from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam, comparable, exam_from_record

Record = dict[str, Any]
_SAME = 0.01  # of a duration


class Joint(NamedTuple):
    """The facts of a whole scan, and what its bed positions' images need to be joined."""

    exam: Exam
    factors: list[float]
    """These multiply the images."""
    doubts: list[str]


def joint_exam(records: Sequence[Record], heights_mm: Sequence[float]) -> Joint:
    """Bring the beds onto one clock. `heights_mm` has the RAS z of each one's middle.

    A rate is corrected for decay to its own start, and its factor takes it on to the earliest
    start. A total's factor takes it to the duration of the middle bed.
    """
    exams = [exam_from_record(record.get("exam")) for record in records]
    scales = [exam.scale() for exam in exams]
    if not comparable(*(exam.start for exam in exams if exam.start)):
        raise InputError(
            "the starts of some bed positions have a time zone, as a header's has, and others "
            "none; give each input.exam.start its zone, as in 10:00:00+01:00"
        )
    late_s = delays_s(scales)
    whole = exams[int(np.argmin(late_s))]
    for exam in exams:
        whole = replace(exam, start=None, injection=None, clock_start_s=None).over(whole)
    done = tuple(name for name in whole.corrections if all(name in e.corrections for e in exams))
    beds = [
        (z, exam.times_s[0] + late, exam.times_s[1] + late) if exam.times_s else (z, 0.0, 0.0)
        for exam, late, z in zip(exams, late_s, heights_mm, strict=True)
    ]
    times = [bed[1:] for bed, exam in zip(beds, exams, strict=True) if exam.times_s]
    factors, doubts = joining_factors(scales), []
    totals_s = [
        _total_of_s(exam, record["unit"]) for exam, record in zip(exams, records, strict=True)
    ]
    middle_s = totals_s[len(totals_s) // 2]
    if all(totals_s):
        factors = [middle_s / own_s for own_s in totals_s]
        if max(totals_s) > (1 + _SAME) * min(totals_s):
            doubts.append(
                f"the bed positions lasted {min(totals_s):.4g} to {max(totals_s):.4g} s, so each "
                f"image is scaled to a duration of {middle_s:.4g} s; input.half_life_s gives a rate"
            )
    dated = {exam.start is not None for exam in exams}
    if "decay" in done and Exam(beds=tuple(beds)).beds_overlap:
        doubts.append(
            "some bed positions seem to begin at the same time, or overlap in time, so the decay "
            "between them is not corrected; give each its own input.exam.start"
        )
    elif "decay" in done and len(dated) > 1:
        doubts.append(
            "only some bed positions have a start, so the decay between them is corrected by the "
            "times of their events; give each its own input.exam.start"
        )
    for doubt in doubts:
        logging.getLogger(__name__).warning(doubt)
    whole = replace(
        whole,
        times_s=(min(t[0] for t in times), max(t[1] for t in times)) if times else None,
        corrections=done,
        beds=tuple(beds),
        total_of_s=middle_s if all(totals_s) else None,
    )
    return Joint(whole, factors, doubts)


def _total_of_s(exam: Exam, unit: str) -> float:
    """0 for a rate. Of a bed that an earlier release finished, only the unit and the ends tell."""
    ends_s = exam.times_s[1] - exam.times_s[0] if exam.times_s and unit in TOTALS else 0.0
    return exam.total_of_s or ends_s


def joint_placement(records: Sequence[Record]) -> Record | None:
    """Return the beds' position, and the point midway between the first and the last of them."""
    placements = [record.get("placement") for record in records]
    if not all(placements):  # a bed that release 0.1.0 finished
        return None
    origins = np.array([each["origin_ras_mm"] for each in placements if each])
    middle = np.round((origins.min(axis=0) + origins.max(axis=0)) / 2, 6) + 0
    return {"position": records[0]["placement"]["position"], "origin_ras_mm": middle.tolist()}
