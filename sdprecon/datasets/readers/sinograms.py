"""The readers of sinograms that are plain arrays, or have STIR's Interfile header."""

from dataclasses import replace
from pathlib import Path

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection, TofSection
from sdprecon.datasets.readers.axes import open_term
from sdprecon.datasets.readers.base import Geometry, Reader
from sdprecon.errors import InputError, naming
from sdprecon.formats.interfile.header import read_header
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.interfile.sinogram import difference, open_sinogram
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout

EFFICIENCIES = "factors", "normalisation", "normalisation_correction"
ATTENUATION = "attenuation_factors", "attenuation_correction"
BACKGROUNDS = "background", "additive", "randoms", "delayeds", "scatter"


class SinogramArray(Reader):
    """An array in any format, or a constant."""

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        may_lack: tuple[str, ...] = ("tof",) if self.key in BACKGROUNDS else ("tof", "plane")
        if self.key == "counts":
            if self.source.file is None:
                raise InputError("input.counts: expected a file, not a constant")
            may_lack = ()
        return {self.key: open_term(self.key, self.source, layout, input.axes, may_lack)}


class InterfileSinogram(Reader):
    """A .hs header with its data."""

    kind, voxel_units = "an Interfile header", True
    keys = "counts", *EFFICIENCIES, *ATTENUATION, *BACKGROUNDS

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        return cls(key, source) if source.file and source.file.suffix.lower() == ".hs" else None

    def files(self) -> tuple[Path, ...]:
        return self.path, read_header(self.path).data_path()

    def geometry(self, scanner: ScannerSection, doubts: list[str]) -> Geometry:
        """The header overrides a section that has only a preset. Any other must agree with it.

        `tof.along_line` applies in any case, and may stand alone.
        """
        stored = read_sinogram_header(self.path)
        layout, name = stored.layout, self.path.name
        doubts += stored.doubts
        along_line = scanner.tof.along_line if isinstance(scanner.tof, TofSection) else None
        if layout.tof and along_line is not None:
            layout = replace(layout, tof=replace(layout.tof, along_line=along_line))
            if scanner.keys_given == {"tof"} and scanner.tof == TofSection(along_line=along_line):
                scanner = scanner.model_copy(update={"tof": False})
        if scanner.given:
            with naming("scanner"):
                differs = difference(scanner.layout(), layout)
            if differs and scanner.keys_given != {"preset"}:
                raise InputError(f"scanner: {differs} as in {self.path}; leave the section out")
            if differs:
                doubts.append(f"{name} overrides the preset {scanner.preset}, where {differs}")
            layout = replace(layout, strip_bins=scanner.strip_bins or layout.strip_bins)
        with naming("scanner"):
            layout = replace(layout, depth=scanner.depth())
        stated = stored.placement if stored.header.states_position() else None
        energy = scanner.energy_window(stored.header.energy())
        return Geometry(layout, energy, scanner.gaps(layout), stated, stored.placement, stored.grid)

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        name = f"{self.key}: {self.path}"
        return {self.key: open_sinogram(read_sinogram_header(self.path), layout, name)}
