"""This module brings the bed positions of one scan onto one clock, and finds their middle."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdprecon.corrections.scale import delays_s, joining_factors
from sdprecon.formats.exam import Exam, exam_from_record

Record = dict[str, Any]


def joint_exam(
    records: Sequence[Record], heights_mm: Sequence[float]
) -> tuple[Exam, list[float], list[str]]:
    """Return the facts of the whole scan, a factor for each bed's image, and any doubt.

    Each bed is corrected for decay to its own start. Its factor takes it on to the earliest start.
    `heights_mm` has the RAS z of each bed's middle.
    """
    exams = [exam_from_record(record.get("exam")) for record in records]
    scales = [exam.scale() for exam in exams]
    late_s = delays_s(scales)
    whole = exams[int(np.argmin(late_s))]
    for exam in exams:
        whole = replace(exam, start=None, injection=None).over(whole)
    done = tuple(name for name in whole.corrections if all(name in e.corrections for e in exams))
    beds = [
        (z, exam.times_s[0] + late, exam.times_s[1] + late) if exam.times_s else (z, 0.0, 0.0)
        for exam, late, z in zip(exams, late_s, heights_mm, strict=True)
    ]
    times = [bed[1:] for bed, exam in zip(beds, exams, strict=True) if exam.times_s]
    whole = replace(
        whole,
        times_s=(min(t[0] for t in times), max(t[1] for t in times)) if times else None,
        corrections=done,
        beds=tuple(beds),
    )
    doubts = []
    if "decay" in done and len({start for start, _ in times}) < len(times):
        doubts.append(
            "some bed positions seem to begin at the same time, so the decay between them is not "
            "corrected; give each its own input.exam.start"
        )
        logging.getLogger(__name__).warning(doubts[0])
    return whole, joining_factors(scales), doubts


def joint_placement(records: Sequence[Record]) -> Record | None:
    """Return the beds' position, and the point midway between the first and the last of them."""
    placements = [record.get("placement") for record in records]
    if not all(placements):  # a bed that release 0.1.0 finished
        return None
    origins = np.array([each["origin_ras_mm"] for each in placements if each])
    middle = np.round((origins.min(axis=0) + origins.max(axis=0)) / 2, 6) + 0
    return {"position": records[0]["placement"]["position"], "origin_ras_mm": middle.tolist()}
