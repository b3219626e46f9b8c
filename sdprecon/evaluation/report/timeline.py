"""Gives the report's gallery the frames of dynamic studies, and a slider to move through them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sdprecon.evaluation.report.charts import time_charts
from sdprecon.evaluation.report.entry import ReportEntry, TimeCourse
from sdprecon.evaluation.report.markup import Markup, join, tag
from sdprecon.evaluation.report.packing import Levels
from sdprecon.evaluation.report.stack import Stack
from sdprecon.evaluation.study_picture import frame_text, smoothed, smoothing_mm, smoothing_text


class Timeline:
    """The slider stops at the first study's frames. Another study shows its frame of that time."""

    def __init__(self, entries: Sequence[ReportEntry], stack: Stack) -> None:
        self._entries, self._stack = entries, stack
        self._lead = next(entry.course for entry in entries if entry.course)
        self._frames = [list(self._volumes(number)) for number in range(len(entries))]

    def _volumes(self, number: int) -> Iterator[np.ndarray]:
        course, grid = self._entries[number].course, self._stack.frame
        if course:
            widths_mm = smoothing_mm(course.frames[0], course.curves.frames_s)
            for frame, width_mm in zip(course.frames, widths_mm, strict=True):
                shown = smoothed(frame, width_mm).resampled(grid.data.shape, grid.affine)
                yield shown.data * np.float32(self._stack.factors[number])

    def note(self) -> str:
        """Return what a reader could not tell from the pictures."""
        courses = [entry.course for entry in self._entries if entry.course]
        return smoothing_text(
            [w for c in courses for w in smoothing_mm(c.frames[0], c.curves.frames_s)]
        )

    def most(self) -> float:
        """Return the largest value in any frame."""
        return max(float(volume.max()) for volumes in self._frames for volume in volumes)

    def data(self, levels: Levels) -> dict[str, Any]:
        """Return each image's packed frames, which of them a stop shows, and the stops' names."""
        frames_s = self._lead.curves.frames_s
        names = [f"frame {n} of {len(frames_s)}" for n in range(1, len(frames_s) + 1)]
        if self._lead.timed:
            names = [f"{name}: {frame_text(t)}" for name, t in zip(names, frames_s, strict=True)]
        return {
            "frames": [list(map(levels.packed, volumes)) for volumes in self._frames],
            "frameAt": [entry.course and self._frames_at(entry.course) for entry in self._entries],
            "stops": names,
        }

    def _frames_at(self, course: TimeCourse) -> list[int]:
        stops, own = self._lead.curves.frames_s, np.array(course.curves.frames_s)
        if course is self._lead or not (course.timed and self._lead.timed):
            return [min(n, len(own) - 1) for n in range(len(stops))]
        middles = np.mean(stops, axis=1)[:, None]
        return np.maximum(own[:, 0] - middles, middles - own[:, 1]).argmin(axis=1).tolist()

    def controls(self) -> list[Markup]:
        """Return the slider, which starts at the last frame, and a switch to the mean instead."""
        last = len(self._lead.frames) - 1
        slider = tag(
            "input", type="range", name="time", min=0, max=last, value=last, autocomplete="off"
        )
        mean = tag("input", type="checkbox", name="mean", autocomplete="off")
        return [
            tag("label", "time", slider, tag("output"), class_="time"),
            tag("label", mean, "mean of all frames"),
        ]

    def charts(self) -> Markup:
        """Return the charts of each study's curves."""
        return join(
            *(
                tag(
                    "div",
                    time_charts(entry.name, entry.course, entry.image.unit),
                    data_volume=number,
                )
                for number, entry in enumerate(self._entries)
                if entry.course
            )
        )
