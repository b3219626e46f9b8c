"""Which pairs of singles a scanner accepts as coincidences."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.detector.described import coincidence_groups, sector_difference
from sdprecon.corrections.detector.rings import ring_crystals
from sdprecon.datasets.events.chunks import EventChunk, ring_of
from sdprecon.datasets.events.kernels import Ring
from sdprecon.errors import naming
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.detection import Detection


class Acceptance:
    """The pairs that the model has lines for. Prompts and delayeds pass the same test."""

    def __init__(self, layout: Layout, scanner: ScannerSection) -> None:
        self._layout, self._scanner = layout, scanner

    def accepted(self, chunk: EventChunk) -> EventChunk:
        """Give those of the events, which are `in_crystals`, whose crystals are in coincidence."""
        if self._layout.crystals:
            first, second = chunk.ends
            return chunk.chosen(self._detection.of(self._detection.lines(first, second)) > 0)
        ends = chunk.crystals(self._layout.scanner)
        accepted = EventChunk(ends).keys(self._ring) >= 0
        if least := self._scanner.min_sector_difference:
            sector, sectors = self._sectors
            accepted &= sector_difference(sector[ends[0]], sector[ends[1]], sectors) >= least
        return chunk.chosen(accepted)

    @cached_property
    def _detection(self) -> Detection:
        crystals = self._layout.crystals
        assert crystals is not None
        ones = np.ones(len(crystals), np.float32)
        return Detection(crystals, ones, modules=coincidence_groups(crystals))

    @cached_property
    def _ring(self) -> Ring:
        return ring_of(replace(self._layout, tof=None))

    @cached_property
    def _sectors(self) -> tuple[np.ndarray, int]:
        with naming("scanner.min_sector_difference"):
            return self._scanner.grouped(ring_crystals(self._layout)).sector_numbers()
