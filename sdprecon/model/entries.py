"""Chooses the entries that a likelihood sums over, and the quickest projector onto them.

Only bins with counts add to its logarithms. A sparse scan is therefore solved on a list of those,
and a dense one on its sinogram. The weights are the same, so the image is too.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.model.lazy import SparseSinogram, has_at_most
from sdprecon.model.measurement import Measurement
from sdprecon.projection.base import Projector
from sdprecon.projection.cylinder.lines import LineProjector
from sdprecon.projection.cylinder.sparse import SparseProjector, entries_of_lines
from sdprecon.projection.cylinder.tof import TofProjector
from sdprecon.projection.projector import make_projector


class Entries(ABC):
    """The entries of one measurement, with and without TOF."""

    @property
    def lines(self) -> np.ndarray | None:
        """The sorted lines of the sinogram that are the entries without TOF, if only some are."""
        return None

    @abstractmethod
    def of(self, data: Measurement) -> Self:
        """Return the entries of other counts of the same scanner, sharing all tables."""

    @abstractmethod
    def projector(self, tof: bool) -> Projector:
        """Return the projector onto the entries."""

    def whole(self, tof: bool) -> Projector:
        """Return the same, except that a cylinder without TOF has all of its lines."""
        return self.projector(tof)

    def paths_with_counts(self, tof: bool) -> np.ndarray:
        """Return the (views, bins) mask of the paths that may hold counts."""
        projector = self.projector(tof)
        return np.diff(projector.starts).reshape(projector.layout.shape[:2]) > 0


class CylinderEntries(Entries):
    """The entries of a sinogram. Each projector is made when it is first needed."""

    def __init__(self, data: Measurement, grid: Grid, threads: int, radius_mm: float) -> None:
        self._dense = make_projector(data.layout, grid, threads, radius_mm)
        self._slabs = None
        if data.tof:
            self._slabs = TofProjector(data.layout, grid, data.tof.bins, threads, radius_mm)
        self._take(data)

    def _take(self, data: Measurement) -> None:
        self._counts, self._tof_bins = data.counts, data.tof.bins if data.tof else None
        self._projectors: dict[bool, Projector] = {}

    def of(self, data: Measurement) -> Self:
        other = copy.copy(self)
        for name in ("lines", "_dense_paths"):
            vars(other).pop(name, None)
        other._take(data)
        return other

    @cached_property
    def lines(self) -> np.ndarray | None:
        if not isinstance(self._dense, LineProjector):  # one ring costs little anyway
            return None
        few = has_at_most(self._counts, self._dense.walk.most_entries)
        return SparseSinogram.of(self._counts).lines if few else None

    def projector(self, tof: bool) -> Projector:
        if tof not in self._projectors:
            self._projectors[tof] = self._onto_tof_bins() if tof else self._onto_lines()
        return self._projectors[tof]

    def _onto_lines(self) -> Projector:
        if self.lines is None:
            return self._dense
        assert isinstance(self._dense, LineProjector)
        return SparseProjector(self._dense.walk, entries_of_lines(self.lines, self._dense.layout))

    def _onto_tof_bins(self) -> Projector:
        assert self._slabs is not None
        assert self._tof_bins is not None
        walk, slabs = self._slabs.walk, self._slabs.onto(self._tof_bins)
        few = walk.is_quicker(np.diff(self._tof_bins.starts))
        return SparseProjector(walk, self._tof_bins.entries) if few else slabs

    def whole(self, tof: bool) -> Projector:
        return self.projector(tof) if tof else self._dense

    def paths_with_counts(self, tof: bool) -> np.ndarray:
        if tof or self.lines is not None:
            return super().paths_with_counts(tof)
        return self._dense_paths

    @cached_property
    def _dense_paths(self) -> np.ndarray:
        return np.array([view.max(axis=1) > 0 for view in self._counts])
