"""The reader of what `sdprecon normalise` wrote."""

from pathlib import Path

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.detector.described import coincidence_groups
from sdprecon.corrections.detector.rings import RingBins, ring_crystals
from sdprecon.datasets.readers.base import Reader
from sdprecon.errors import InputError, naming
from sdprecon.formats.normalisation import FILES, is_normalisation, read_normalisation
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.layout import Layout
from sdprecon.model.listmode.detection import Detection

_SAME_MM = 0.05


class NormalisationFolder(Reader):
    """It serves any binning of the scanner that it was measured on."""

    kind, keys, is_calibrated = "a normalisation", ("normalisation",), True

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        return cls(key, source) if source.file and is_normalisation(source.file) else None

    def files(self) -> tuple[Path, ...]:
        return tuple(self.path / name for name in FILES)

    @property
    def positrons(self) -> bool:
        """Whether its source's branching fraction was known, so that its scale is by positrons."""
        with naming(self.key):
            return bool(read_normalisation(self.path).record.get("branching_fraction"))

    def check_axes(self, reverse_z: bool) -> None:
        """Refuse a scan whose crystals are mirrored against the measured ones."""
        with naming(self.key):
            stored = bool(read_normalisation(self.path).record.get("reverse_z"))
        if stored != reverse_z:
            raise InputError(
                f"{self.key}: {self.path}: was made with scanner.reverse_z: {str(stored).lower()}, "
                "and both scans need the same value"
            )

    def detection(self, crystals: Crystals) -> Detection:
        """Give the fitted detection of these crystals, which must be those that were measured."""
        with naming(self.key):
            stored = read_normalisation(self.path)
        other = f"{self.key}: {self.path}: is of another scanner"
        if len(stored.centres) != len(crystals):
            raise InputError(
                f"{other}, with {len(stored.centres):,} crystals and not {len(crystals):,}"
            )
        apart_mm = np.linalg.norm(stored.centres - crystals.centres, axis=1)
        if apart_mm.max() > _SAME_MM:
            raise InputError(
                f"{other}: its crystal {apart_mm.argmax()} (counted from 0) lies "
                f"{apart_mm.max():.3g} mm from this one's. Both scans need the same table or "
                "rings, and the same crystal_depth_mm"
            )
        # The ideal detector's area is a factor of every pair, and was fitted with the scale.
        scale = stored.scale * float(np.prod(stored.crystal_mm) / np.prod(crystals.size_mm)) ** 2
        groups = coincidence_groups(crystals)
        return Detection(
            crystals, stored.efficiencies, None, scale, groups, response=stored.response
        )

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        with naming(f"{self.key}: {self.path}"):
            crystals = ring_crystals(layout)
        bins = RingBins(layout, self.detection(crystals))
        name = f"{self.key}: {self.path}"
        return {self.key: Sinogram(name, lambda _: bins.efficiencies(threads), 1, self.files())}
