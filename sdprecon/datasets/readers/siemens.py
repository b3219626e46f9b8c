"""The readers of Siemens' lists, sinograms and norm files."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import BINNING, ScannerSection
from sdprecon.corrections.components import Components, check_components, component_efficiencies
from sdprecon.corrections.dead_time import DeadTime
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk, PositionChunk
from sdprecon.datasets.events.kernels import Ring
from sdprecon.datasets.readers.base import EventReader, Geometry, Reader, Wanted
from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.siemens import header as headers
from sdprecon.formats.siemens.addresses import address_ends, address_tables
from sdprecon.formats.siemens.files import RawFile, open_raw, raw_header_path
from sdprecon.formats.siemens.listmode import ListFile
from sdprecon.formats.siemens.norm import read_calibration, read_components, read_dead_time
from sdprecon.formats.siemens.singles import Singles
from sdprecon.formats.siemens.sinogram import corrections, data_types, open_sinogram
from sdprecon.formats.siemens.word_kernels import AddressTables, address_keys
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Grid, default_grid
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.rebinning import rebinning

# From this many words in a list, a voxel is so many bins wide and so many half pitches thick.
_COARSENESS = {20e6: (2, 1), 2e6: (2, 2), 0: (3, 3)}
_LATE_S = 1.0


class SiemensFile(Reader):
    """Raw data in any of its containers. `scanner` chooses how the stored bins are merged."""

    is_raw, scanner_keys = True, BINNING

    def __init__(self, key: str, source: ArraySource, raw: RawFile) -> None:
        super().__init__(key, source)
        self.raw, self.path = raw, raw.header.path

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        if source.file is None or (header := raw_header_path(source.file)) is None:
            return None
        raw = open_raw(header)
        kinds = {"list": SiemensList, "sinogram": SiemensSinogram, "norm": SiemensNorm}
        return kinds[raw.kind](key, source, raw)

    @property
    def has_times(self) -> bool:
        return True

    def files(self) -> tuple[Path, ...]:
        return self.raw.files()

    def exam(self) -> Exam:
        return headers.stated_exam(self.raw.header)

    def branching_fraction(self) -> float | None:
        with suppress(InputError):
            return headers.branching_fraction(self.raw.header)
        return None

    def add_singles(self, singles: Singles) -> None:
        """Hand over the file's rates of singles."""
        singles.add_header(self.raw.header)

    def geometry(self, scanner: ScannerSection, doubts: list[str]) -> Geometry:
        header, name = self.raw.header, self.path.name
        model, stored = headers.model_of(header), headers.stored_layout(header)
        headers.check_still_bed(header, doubts)
        if scanner.preset not in (None, model.preset):
            raise InputError(
                f"scanner.preset: is {scanner.preset}, but {name} is of the {model.name}"
            )
        known = scanner.model_copy(update={"preset": model.preset})
        energy, stated = known.energy_window(header.energy()), headers.stated_placement(header)
        if scanner.has_table:
            return super().geometry(scanner, doubts)._replace(energy=energy, stated=stated)
        with naming(f"scanner: with {name}"):
            layout = scanner.layout() if scanner.like else known.layout_within(stored)
            rebinning(stored, layout)
        uneven = stored.scanner.detectors % (2 * stored.views)
        if layout.scanner.detectors % (2 * layout.views):
            doubts.append(f"{name}: its {layout.views} views are taken as evenly spaced")
        if (merged := stored.views // layout.views) < (scanner.view_mashing or 0) and uneven:
            doubts.append(
                f"scanner.view_mashing: {scanner.view_mashing} does not divide the {stored.views} "
                f"views of {name}, so {merged} are merged into one"
            )
        if applied := corrections(header):
            doubts.append(f"{name}: corrected for {', '.join(applied)}, so it is no longer Poisson")
        return Geometry(layout, energy, known.gaps(layout), stated, grid=self._grid(layout))

    def _grid(self, layout: Layout) -> Grid:
        """Voxels are two bins wide, as in the scanners' own images, and larger for a short list.

        Voxels that hang on single events converge slowly. The whole list decides, and not the
        frame, so that all its frames have one grid.
        """
        words = math.inf
        with suppress(InputError):  # a header describes its geometry even without its data
            words = self.raw.payload().size // 4 if self.raw.kind == "list" else words
        across, axial = next(sizes for least, sizes in _COARSENESS.items() if words >= least)
        fine = default_grid(layout)
        (nx, _, nz), (dx, _, dz) = fine.shape, fine.voxel_mm
        nx, nz = math.ceil(nx / across), math.ceil(nz / axial)
        return Grid((nx, nx, nz), (across * dx, across * dx, axial * dz))


class SiemensSinogram(SiemensFile):
    """Counts bring their own delayeds, unless `input` has randoms or delayeds."""

    kind, keys = "a Siemens sinogram", ("counts", "randoms", "delayeds")

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        types = {self.key: "prompts" if self.key == "counts" else "randoms"}
        with naming(self.key):
            if not input.has_randoms and "randoms" in data_types(self.raw.header):
                types["delayeds"] = "randoms"
            name = f"{self.key}: {self.path}"
            return {key: open_sinogram(self.raw, kind, layout, name) for key, kind in types.items()}

    def times_s(self) -> Times:
        return headers.sinogram_times_s(self.raw.header)


class SiemensNorm(SiemensFile):
    """The components of the efficiencies, the dead times and the calibration."""

    kind, keys = "a Siemens norm file", ("normalisation",)

    @cached_property
    def _components(self) -> Components:
        with naming(self.key):
            return read_components(self.raw)

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        return {self.key: self._efficiencies(self._components, layout, threads)}

    def in_frame(
        self,
        data: Sequence[Reader],
        spans_s: Sequence[Times],
        layout: Layout,
        threads: int,
        doubts: list[str],
    ) -> Sinogram:
        """Give the efficiencies less the dead time, by the singles in `data` during `spans_s`."""
        parts, (live,) = self._components, self._live_fractions(data, spans_s, ())
        if live is not None:
            parts = parts._replace(crystals=parts.crystals * live)
        else:
            cause = "the data has no rates of singles for this time"
            if not self._dead_time:
                cause = f"{self.path.name} has no dead times in the mMR's form"
            doubts.append(f"dead time is not corrected, since {cause}")
        return self._efficiencies(parts, layout, threads)

    def live_shares(
        self, data: Sequence[Reader], frames_s: Sequence[Sequence[Times]]
    ) -> list[float]:
        """Give each frame's mean efficiency, over that which `in_frame` gives for them all."""
        spans_s, weights = [span for each in frames_s for span in each], self._components.crystals
        whole, *frames = (
            0.0 if live is None else float(np.average(live, weights=weights)) ** 2
            for live in self._live_fractions(data, spans_s, frames_s)
        )
        return [own / whole if own and whole else 1.0 for own in frames]

    def _live_fractions(
        self, data: Sequence[Reader], spans_s: Sequence[Times], parts: Sequence[Sequence[Times]]
    ) -> Iterator[np.ndarray | None]:
        """The crystals' live fractions in `spans_s`, and then in each of some `parts` of those."""
        if (dead_time := self._dead_time) is None:
            yield from [None] * (1 + len(parts))
            return
        singles = Singles(headers.model_of(self.raw.header), spans_s)
        for reader in data:
            if isinstance(reader, SiemensFile):
                with naming(reader.key):
                    reader.add_singles(singles)
        for rates in map(singles.block_rates, [spans_s, *parts]):
            yield None if rates is None else dead_time.live_fractions(rates)

    @cached_property
    def _dead_time(self) -> DeadTime | None:
        with naming(self.key):
            return read_dead_time(self.raw)

    def _efficiencies(self, parts: Components, layout: Layout, threads: int) -> Sinogram:
        with naming(name := f"{self.key}: {self.path}"):
            check_components(parts, layout)

        def read(_: int) -> np.ndarray:
            return component_efficiencies(parts, layout, threads)

        return Sinogram(name, read, 1, self.raw.files())

    def calibration(self, data: SiemensFile, branching: float | None) -> float:
        """Give the Bq/ml for 1 count/mm/s, by this `branching` fraction or else that in `data`."""
        factor = read_calibration(self.raw)
        return factor / (branching or headers.branching_fraction(data.raw.header))


@dataclass(frozen=True, eq=False)
class AddressChunk(EventChunk):
    """Events whose `ends` are their addresses in the stored sinogram. `tables` rebins those."""

    tables: AddressTables = field(kw_only=True)

    def located(self, layout: Layout) -> EventChunk:
        return self

    def keys(self, ring: Ring) -> np.ndarray:
        keys = np.empty(len(self), np.int64)
        address_keys(self.ends, self.tables, keys)
        return keys


class SiemensList(SiemensFile, EventReader):
    """A 32-bit PETLINK list."""

    kind = "a Siemens list"

    @cached_property
    def _list(self) -> ListFile:
        return ListFile(self.raw)

    def add_singles(self, singles: Singles) -> None:
        singles.add_list(self._list)

    @classmethod
    def start_clock(cls, readers: Sequence[Self], doubts: list[str]) -> float:
        """Time counts from the first tag, as in NiftyPET. One list in a hundred starts late."""
        first_s = min((each._list.times_s[0] for each in readers if each._list.times_s), default=0)
        for reader in readers if first_s else ():
            reader._list = ListFile(reader.raw, round(first_s * 1000))
        if first_s >= _LATE_S:
            doubts.append(
                f"{readers[0].path.name}: its first time tag is at {first_s:g} s, and not at 0. "
                "That is taken as the header's study time, and frames and decay count from it"
            )
        return first_s

    def tagged_spans_s(self, doubts: list[str]) -> list[Times]:
        doubts += self._list.doubts()
        return self._list.spans_s()

    def ticks_s(self, frame_s: Times) -> Times | None:
        words, taken_s = self._list.between(frame_s)
        return taken_s if words else None

    def chunks(self, wanted: Wanted, doubts: list[str]) -> Iterator[EventChunk]:
        if wanted.frame_s and self.key == "events" and not self._list.times_s:
            raise InputError(f"{self._list.path}: has no time tags, which frame_s needs")
        stored, layout = headers.stored_layout(self.raw.header), wanted.layout
        with naming(self.path):
            tables = None if layout.crystals else address_tables(stored, layout)
        for delayed, addresses, time_s in self._list.events(stored, wanted.frame_s, doubts):
            if tables:
                yield AddressChunk(addresses, delayed, time_s, tables=tables[delayed])
            else:
                with naming(self.path):
                    ends, tof_ps = address_ends(addresses, stored)
                yield PositionChunk(ends, delayed, time_s, tof_ps)
