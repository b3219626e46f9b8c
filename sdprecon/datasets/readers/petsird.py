"""The reader of PETSIRD files, which bring their own table of crystals and its efficiencies."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.scanner import TABLE_KEYS, ScannerSection
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk, PositionChunk
from sdprecon.datasets.readers.base import (
    EventReader,
    Geometry,
    Reader,
    Wanted,
    on_scanner_axes,
)
from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.petsird.events import Survey, read_events, survey
from sdprecon.formats.petsird.header import PetsirdHeader, read_header
from sdprecon.formats.petsird.versions import is_petsird
from sdprecon.geometry.crystals import crystals_from
from sdprecon.geometry.grid import Placement, Position
from sdprecon.model.listmode.detection import NO_MODULES, Detection
from sdprecon.model.listmode.pair_kernels import Modules


class PetsirdFile(EventReader):
    """Its events stay a list, unless `scanner` describes rings to bin them in."""

    kind, scanner_keys = "a PETSIRD file", {"tof", *TABLE_KEYS}
    has_own_axes = True

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        return cls(key, source) if source.file and is_petsird(source.file) else None

    @cached_property
    def _header(self) -> PetsirdHeader:
        return read_header(self.path)

    def exam(self) -> Exam:
        return self._header.exam

    def geometry(self, scanner: ScannerSection, doubts: list[str]) -> Geometry:
        header, name = self._header, self.path.name
        if scanner.has_table:
            raise InputError(f"scanner: {name} has its own crystals; leave the table out")
        doubts += header.doubts
        if scanner.preset or scanner.detectors or scanner.like:
            found = super().geometry(scanner, doubts)
            doubts.append(
                f"{name}: it is binned in the rings, so its own efficiencies are not used"
            )
        else:
            found = self._own_table(scanner)
        if found.layout.tof and header.tof_bin_ps is None:
            raise InputError(f"scanner: with {name}: the file has no TOF bins")
        if "reverse_z" not in scanner.model_fields_set:
            doubts.append(
                f"{name}: PETSIRD fixes no axes. If its z runs into the gantry, the image is "
                "mirrored from head to foot; set scanner.reverse_z to true then, and otherwise to "
                "false"
            )
        stated = Placement(cast(Position, header.position)) if header.position else None
        return found._replace(energy=scanner.energy_window(header.energy), stated=stated)

    def _own_table(self, scanner: ScannerSection) -> Geometry:
        header = self._header
        table = np.hstack([header.centres, header.normals])
        limits = scanner.field_radius_mm, scanner.max_axial_difference_mm
        with naming(self.path):
            crystals = crystals_from(table, scanner.crystal_mm or header.crystal_mm, *limits)
        with naming(f"scanner: with {self.path.name}"):
            layout = scanner.layout_of(crystals, header.fwhm_ps, header.tof_bin_ps)
        layout = on_scanner_axes(layout, scanner)
        assert layout.crystals is not None
        detection = Detection(
            layout.crystals,
            header.efficiencies,
            scale=header.calibration,
            modules=Modules(*header.pairs) if header.pairs else NO_MODULES,
            geometric=not header.has_pair_values,
        )
        return Geometry(layout, detection=detection)

    @cached_property
    def _survey(self) -> Survey:
        return survey(self._header)

    def tagged_spans_s(self, doubts: list[str]) -> list[Times]:
        doubts += self._survey.doubts
        return self._survey.spans_s()

    def ticks_s(self, frame_s: Times) -> Times | None:
        return self._survey.taken_s(frame_s)

    def chunks(self, wanted: Wanted, doubts: list[str]) -> Iterator[EventChunk]:
        centres = self._header.centres
        for kinds in read_events(self._header, wanted.frame_s):
            for delayed, pairs in zip((False, True), kinds, strict=True):
                ends, rest = np.stack(pairs[:2]), (delayed, pairs.block_ms / 1000, pairs.tof_ps)
                if wanted.layout.crystals:
                    yield EventChunk(ends, *rest)
                else:
                    yield PositionChunk(centres[ends].swapaxes(1, 2), *rest)
