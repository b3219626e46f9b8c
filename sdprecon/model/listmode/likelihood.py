"""The list-mode likelihood (Barrett et al. 1997), and the system matrices behind it.

Pairs of crystals without events enter only through the sensitivity.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sdprecon.model import likelihood_kernels as kernels
from sdprecon.model.entries import Entries
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.listmode.events import Events
from sdprecon.model.listmode.sensitivity import backproject_factors, lines_needed
from sdprecon.model.measurement import Measurement
from sdprecon.model.reachable import too_short
from sdprecon.model.system import System
from sdprecon.projection.base import Projector
from sdprecon.projection.listmode.ray_projector import EventProjector, RayProjector
from sdprecon.projection.psf import Psf


class EventEntries(Entries):
    """The events of a table, with or without TOF, on the lines of one `RayProjector`."""

    def __init__(self, data: Measurement, rays: RayProjector) -> None:
        events, self._rays = data.events, rays
        assert events is not None
        self._projectors = {
            tof: EventProjector(data.layout, rays, events.lines(tof), events.starts)
            for tof in {False, bool(data.layout.tof)}
        }

    def of(self, data: Measurement) -> Self:
        return type(self)(data, self._rays)

    def projector(self, tof: bool) -> Projector:
        return self._projectors[tof]


class ListModeSystem(System):
    """A `System` whose values are flat, with one for each event, with or without TOF."""

    def _entries_of(self, data: Measurement) -> Entries:
        events, layout = data.events, self.layout
        assert events is not None
        self._detection = events.detection
        tof_response = (layout.tof.sigma_mm, layout.tof.bin_mm) if layout.tof else None
        centres = events.detection.crystals.centres
        self._projector = RayProjector(
            self.grid, centres, self.threads, self._radius_mm, tof_response
        )
        return EventEntries(data, self._projector)

    def for_frame(self, data: Measurement, scale: float) -> Self:
        frame = super().for_frame(data, scale)
        frame._detection = replace(self._detection, scale=self._detection.scale * scale)
        return frame

    def _backproject_factors(self, parts: list[np.ndarray]) -> Iterable[np.ndarray]:
        views, radius_mm = self.layout.views, self._radius_mm
        return backproject_factors(
            self._detection, self._projector, parts, views, radius_mm, self._stride
        )

    @cached_property
    def _stride(self) -> float:
        return self._detection.stride_for(lines_needed(self.grid, self._radius_mm), self._radius_mm)


class BinnedSystem(System):
    """The system of the nearby cylinder, with the PSF of the events' own."""

    def __init__(self, data: Measurement, event_system: System, support: np.ndarray) -> None:
        self._event_system = event_system
        super().__init__(
            data, event_system.grid, support, event_system.psf_fwhm_mm, event_system.threads
        )

    def _psf_within(self, radius_mm: float) -> Psf:
        return self._event_system._psf


class ListModeLikelihood(Likelihood):
    """A `Likelihood` whose entries are events, on a `ListModeSystem`."""

    @property
    def _events(self) -> Events:
        assert self.measurement.events is not None
        return self.measurement.events

    def _without_unreachable(self, data: Measurement) -> tuple[Measurement, float, float]:
        events, system, tof = data.events, self.system, self.uses_tof
        assert events is not None
        missed = (events.tof_background if tof else events.background) == 0
        if missed.any():
            lengths = system.forward_entries(self.support.astype(np.float32), tof)
            missed &= too_short(lengths, system.grid, tof)
        reachable = replace(events, counts=events.counts * ~missed) if missed.any() else events
        return replace(data, events=reachable), float(events.counts[missed].sum(dtype=float)), 0.0

    def _totals(self) -> tuple[float, float]:
        """The background's share is known only for the lines that the cylinder measures."""
        counts = float(self._events.counts.sum(dtype=float))
        binned, background = super()._totals()
        return counts, counts * background / max(binned, 1.0)

    def for_frame(self, data: Measurement, scale: float) -> Self:
        frame = super().for_frame(data, scale)
        vars(frame).pop("binned", None)
        return frame

    @cached_property
    def binned(self) -> Likelihood:
        system = BinnedSystem(self.measurement, self.system, self.support)
        return Likelihood(self.measurement, system, self.support)

    def with_counts(self, counts: np.ndarray) -> Likelihood:
        other = copy.copy(self)
        other.measurement = replace(self.measurement, events=replace(self._events, counts=counts))
        return other

    @property
    def terms(self) -> kernels.EntryTerms:
        events = self._events
        background = events.tof_background if self.uses_tof else events.background
        return kernels.EntryTerms(
            events.counts, events.factors, background, events.starts, events.plane, False,
            self._floor,
        )  # fmt: skip
