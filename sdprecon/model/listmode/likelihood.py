"""The likelihood of a list of events. Pairs without events enter only through the sensitivity."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from sdprecon.model import likelihood_kernels as kernels
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.listmode.events import Events
from sdprecon.model.listmode.system import BinnedSystem
from sdprecon.model.measurement import Measurement
from sdprecon.model.reachable import too_short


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
            lengths = system.forward(self.support.astype(np.float32), self._all_views, tof)
            missed &= too_short(lengths, system.grid, tof)
        reachable = replace(events, counts=events.counts * ~missed) if missed.any() else events
        return replace(data, events=reachable), float(events.counts[missed].sum(dtype=float)), 0.0

    def _totals(self) -> tuple[float, float]:
        """The background's share is known only for the lines that the cylinder measures."""
        counts, (binned, background) = (
            float(self._events.counts.sum(dtype=float)),
            super()._totals(),
        )
        return counts, counts * background / max(binned, 1.0)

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
