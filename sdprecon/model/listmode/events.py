"""The events of a table of crystals, with the terms of each one's mean."""

from dataclasses import dataclass, replace

import numpy as np

from sdprecon.model.listmode.detection import Detection
from sdprecon.projection.listmode.ray_kernels import Lines

# The arrays that have one element for each event, and their types.
EVENT_TYPES = {
    "first": np.int32,
    "second": np.int32,
    "plane": np.uint16,
    "counts": np.float32,
    "factors": np.float32,
    "background": np.float32,
    "tof_offset_mm": np.float32,
    "tof_background": np.float32,
}


@dataclass(frozen=True, eq=False)
class Events:
    """Events between the crystals `first` and `second`, sorted by a nearby cylinder's paths.

    Those of path n begin at `starts[n]`, and `plane` completes each one's cell. The mean of its
    pair is `factors` x the line integral + `background`. Without TOF, a pair is listed once with
    its `counts`, and the last two arrays are empty.

    With TOF an event lies `tof_offset_mm` from its line's middle, towards the first crystal. Its
    mean is then that of a stretch of the line as long as one of the cylinder's TOF bins, and has
    `tof_background`.
    """

    detection: Detection
    starts: np.ndarray
    first: np.ndarray
    second: np.ndarray
    plane: np.ndarray
    counts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    tof_offset_mm: np.ndarray
    tof_background: np.ndarray

    def lines(self, tof: bool) -> Lines:
        """Return the events' lines, with or without their TOF offsets."""
        lines = self.detection.lines(self.first, self.second)
        return lines._replace(tof_offset_mm=self.tof_offset_mm) if tof else lines

    def cells(self, planes: int) -> np.ndarray:
        """Return each event's index in the cylinder's flat sinogram, which has so many planes."""
        firsts = np.arange(len(self.starts) - 1, dtype=np.int32) * planes
        return np.repeat(firsts, np.diff(self.starts)) + self.plane

    def divided(self, divisor: float) -> Events:
        """Return the same events with all factors divided by one number."""
        detection = replace(self.detection, scale=self.detection.scale / divisor)
        return replace(self, detection=detection, factors=self.factors / np.float32(divisor))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return `starts` and the arrays of `EVENT_TYPES`, by name."""
        return {name: getattr(self, name) for name in ("starts", *EVENT_TYPES)}
