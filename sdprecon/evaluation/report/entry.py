"""Holds what the report is told about each image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sdprecon.evaluation.convergence import Log
from sdprecon.evaluation.curves import Curves
from sdprecon.geometry.image import Image


@dataclass(frozen=True)
class TimeCourse:
    """The frames of a dynamic study and their curves, with any `standard` that they should follow.

    If the frames are not `timed`, their times in the curves are only their numbers.
    """

    frames: Sequence[Image]
    curves: Curves
    standard: Curves | None = None
    timed: bool = True
    standard_name: str = "truth"


@dataclass(frozen=True)
class ReportEntry:
    """One image to show, with its run's log and the record of how it was made, if those exist.

    Runs with the same `model` minimised the same function, and only they share a chart.
    `attenuation` has the map of each bed position in 1/mm, and `beds` has the grid of each bed
    position if there are several. An image that is not `measured`, such as the truth, is only
    there to look at, so the reference is not subtracted from it. A dynamic study has its mean as
    its `image`, and its frames in its `course`.
    """

    name: str
    image: Image
    log: Log | None = None
    provenance: Mapping[str, Any] | None = None
    fit_picture: bytes | None = None
    model: str = ""
    attenuation: Sequence[Image] = ()
    beds: Sequence[Image] = ()
    measured: bool = True
    course: TimeCourse | None = None
