"""Notes when and where a file's events were detected, and says where they do not fit the rings."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk, PositionChunk, near_ring
from sdprecon.datasets.events.periods import FileTimes
from sdprecon.datasets.events.timeline import Timeline
from sdprecon.geometry.layout import Layout

_RADIUS_SLACK = 0.03
_ENOUGH_FOR_LENGTH = 5000
_SAMPLE = 2**14  # positions in a chunk that give its mean radius


@dataclass
class Tally:
    """What has been seen of one file's prompts, in the frame or not."""

    name: str
    tagged: bool
    """Whether the file has time tags, so that its events need not show when it was counted."""
    timeline: Timeline = field(default_factory=Timeline)
    z_mm: list[float] = field(default_factory=list)
    radii_mm: list[tuple[float, int]] = field(default_factory=list)
    """The mean radius of each chunk, with its number of events."""

    def add(self, chunk: EventChunk) -> None:
        if chunk.time_s is not None and not self.tagged:
            self.timeline.add(chunk.time_s)
        if isinstance(chunk, PositionChunk):
            self._add_positions(chunk.ends)

    def _add_positions(self, ends_mm: np.ndarray) -> None:
        """Strays are told by the photons' own usual radius, since the scanner's may be wrong."""
        sample = ends_mm[..., :_SAMPLE]
        radii_mm = np.sqrt(sample[:, 0] ** 2 + sample[:, 1] ** 2)
        if not radii_mm.any():
            return
        usual_mm = float(np.quantile(radii_mm[radii_mm > 0], 0.5, method="lower"))
        z, near = ends_mm[:, 2], near_ring(sample, usual_mm)
        self.radii_mm.append((radii_mm[near].mean(), ends_mm.shape[-1]))
        if not near.all():
            z = z[near_ring(ends_mm, usual_mm)]
        self.z_mm += [z.min(), z.max()]

    def file_times(self, tagged_s: Sequence[Times]) -> FileTimes | None:
        if tagged_s:
            return FileTimes(self.name, tagged_s)
        if not (spans := self.timeline.spans_s()):
            return None
        return FileTimes(self.name, spans, self.timeline.slack_s())


def left_out_doubts(kept: int, seen: int, limits: str) -> list[str]:
    """Say how many of the events that were `seen` lie outside `limits`, if any do."""
    lost = f"{seen - kept:,} of {seen:,} events lie outside {limits}, and are left out"
    return [lost] if kept < seen else []


def misfits(
    tallies: list[Tally], has_tof: bool, layout: Layout, accepted: int, kept: int
) -> list[str]:
    """Say how many events the rings do not cover, and where positions do not fit them."""
    name, scanner = tallies[0].name if tallies else "", layout.scanner
    z_mm = [z for tally in tallies for z in tally.z_mm]
    doubts, limits = [], ["the radial bins"]
    if z_mm:
        limits.insert(0, "the rings")
        radii_mm, weights = np.transpose([each for tally in tallies for each in tally.radii_mm])
        radius_mm = np.average(radii_mm, weights=weights)
        if abs(radius_mm / scanner.radius_mm - 1) > _RADIUS_SLACK:
            doubts.append(
                f"{name}: the photons were detected at a mean radius of {radius_mm:.4g} mm, but "
                f"scanner.radius_mm is {scanner.radius_mm:.4g}, so the image has the wrong size. "
                "If the scanner is no cylinder, give scanner.crystals"
            )
        half_mm, pitch_mm = scanner.rings * scanner.ring_pitch_mm / 2, scanner.ring_pitch_mm
        beyond_mm = -min(z_mm) - half_mm, max(z_mm) - half_mm
        unused = weights.sum() >= _ENOUGH_FOR_LENGTH and min(beyond_mm) < -1.5 * pitch_mm
        if scanner.rings > 1 and (unused or max(beyond_mm) > pitch_mm / 2):
            doubts.append(
                f"{name}: the photons were detected from z = {min(z_mm):.4g} to {max(z_mm):.4g} "
                f"mm, but the scanner's length is from {-half_mm:.4g} to {half_mm:.4g} mm; "
                "check scanner.rings and ring_pitch_mm"
            )
    if layout.tof and has_tof:
        limits.append("the TOF bins")
    return doubts + left_out_doubts(kept, accepted, f"{', '.join(limits)} or the segments")
