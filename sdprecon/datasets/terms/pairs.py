"""The terms of a table of crystals, which are computed for each pair when they are needed."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.attenuation import in_scanner
from sdprecon.corrections.detector.blocks import block_pattern
from sdprecon.corrections.detector.described import (
    coincidence_groups,
    described_detection,
    sector_difference,
)
from sdprecon.corrections.randoms.pairs import singles_from_delayeds
from sdprecon.corrections.scale import Scale, Times
from sdprecon.datasets.events.counting import Counted
from sdprecon.datasets.events.tally import left_out_doubts
from sdprecon.datasets.readers.base import Geometry, Reader
from sdprecon.datasets.readers.normalisation import NormalisationFolder
from sdprecon.datasets.terms.base import Attenuation, Efficiencies, Fused
from sdprecon.errors import InputError, naming
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.crystals import Crystals
from sdprecon.model.listmode.binning import Coincidences, Randoms, listmode_measurement
from sdprecon.model.listmode.detection import Detection

# Sinograms have no meaning for a table, and these say what to give instead.
_INSTEAD = {
    "counts": "events, as rows of crystal numbers",
    "factors": "normalisation, with one efficiency for each crystal",
    "normalisation_correction": "normalisation, with one efficiency for each crystal",
    "attenuation_factors": "attenuation_map",
    "attenuation_correction": "attenuation_map",
    "background": "delayeds, or a number as randoms, and scatter: estimate",
    "additive": "delayeds, or a number as randoms, and scatter: estimate",
    "randoms": "delayeds, or one number for every pair",
    "scatter": "scatter: estimate",
}
_ENOUGH_DELAYEDS = 1000  # to show which pairs are in coincidence


class PairTerms:
    """The efficiencies of `input.normalisation`, or else those of the events' own file."""

    def __init__(
        self,
        input: MeasuredInput,
        geometry: Geometry,
        normalisation: Reader | None,
        threads: int,
        doubts: list[str],
    ) -> None:
        self._layout, self._threads, crystals = geometry.layout, threads, geometry.layout.crystals
        assert crystals is not None
        _refuse_sinograms(input)
        doubts += crystals.doubts
        self._randoms = input.randoms.value if input.randoms else None
        self.efficiencies: Efficiencies = (
            "geometric" if input.normalisation == "geometric" else "assumed"
        )
        own = geometry.detection if input.normalisation is None else None
        if isinstance(normalisation, NormalisationFolder):
            self._detection, self.files = normalisation.detection(crystals), normalisation.files()
            self.efficiencies = "measured"
        elif own and not own.geometric:
            self._detection, self.files, self.efficiencies = own, (), "given"
        else:
            efficiencies, self.files = _efficiencies(input, len(crystals))
            self._detection = replace(described_detection(self._layout), efficiencies=efficiencies)
            if own:
                modules = own.modules if len(own.modules.module) else self._detection.modules
                self._detection = replace(own, modules=modules, response=self._detection.response)
            self.efficiencies = "depth" if self._layout.depth else self.efficiencies
            if own and own.scale != 1:
                self.efficiencies = "given"
                doubts.append(
                    f"the file's calibration factor of {own.scale:g} is applied. It has no tables "
                    "for pairs of modules, so an ideal detector's solid angles stand in for them, "
                    "and the image has no unit"
                )

    def live_shares(self, frames_s: Sequence[Sequence[Times]]) -> list[float]:
        """A table has no dead time."""
        return [1.0] * len(frames_s)

    def fused(
        self,
        counted: Counted,
        scale: Scale,
        attenuation: Attenuation | None,
        keep_terms: bool,
        doubts: list[str],
    ) -> Fused:
        layout, prompts, delayeds = self._layout, counted.prompts, counted.delayeds
        detection = replace(
            _as_counted(self._detection, prompts, delayeds),
            attenuation=attenuation
            and in_scanner(attenuation.mu, layout, attenuation.placement, []),
            scale=float(np.float32(scale.seconds)) / scale.calibration * self._detection.scale,
        )
        if self.efficiencies == "depth" and not self.files:
            pattern = block_pattern(detection, layout, prompts)
            detection = replace(detection, efficiencies=detection.efficiencies * pattern)
        window_ps, randoms = max(counted.window_ps, 1.0), None
        if delayeds is not None:
            randoms = Randoms(singles_from_delayeds(detection, delayeds), window_ps)
        elif self._randoms:
            singles = np.full(len(detection.crystals), np.sqrt(self._randoms), np.float32)
            randoms = Randoms(singles, window_ps)
        survival = attenuation.survival if attenuation else None
        data = listmode_measurement(
            layout, detection, prompts, randoms, None if keep_terms else survival, self._threads
        )
        assert data.events is not None
        kept = round(data.events.counts.sum(dtype=float))
        doubts += left_out_doubts(kept, prompts.total, "the pairs that are live and in coincidence")
        parts = {"normalisation": np.asarray(data.factors)} if keep_terms else {}
        if survival is not None and keep_terms:
            parts["attenuation_factors"] = survival
            data = replace(data, factors=data.factors * survival)
        if randoms and keep_terms:
            parts["randoms"] = data.background.copy()
        held = {name: Sinogram.held(name, part) for name, part in parts.items()}
        return Fused(data, held, randoms is not None, pair_randoms=randoms)


def _refuse_sinograms(input: MeasuredInput) -> None:
    for key, instead in _INSTEAD.items():
        source = getattr(input, key)
        if isinstance(source, ArraySource) and (source.file or key != "randoms"):
            raise InputError(f"input.{key}: a table of crystals has no sinogram; give {instead}")


def _efficiencies(input: MeasuredInput, count: int) -> tuple[np.ndarray, tuple[Path, ...]]:
    if not isinstance(source := input.normalisation, ArraySource):
        return np.ones(count, np.float32), ()
    if source.value is not None:
        return np.full(count, np.sqrt(source.value), np.float32), ()
    with naming("normalisation"):
        stored = source.open((count,))
    with naming(f"normalisation: {stored.path}"):
        if [size for size in stored.shape if size != 1] != [count]:
            raise InputError(
                f"shape {stored.shape}; expected one efficiency for each of {count:,} crystals. "
                "`sdprecon normalise` finds them from a scan of a known source"
            )
        values = stored.read().ravel().astype(float)
        if not (good := (values >= 0) & (values < 1e12)).all():
            row = int(good.argmin())
            raise InputError(f"the efficiency of crystal {row} (counted from 0) is {values[row]}")
    return values.astype(np.float32), (stored.path, *stored.companions)


def _as_counted(
    detection: Detection, prompts: Coincidences, delayeds: Coincidences | None
) -> Detection:
    """Delayeds fall on all pairs in coincidence, so they show the scanner's own limits of that."""
    if delayeds is None or delayeds.total < _ENOUGH_DELAYEDS:
        return detection
    crystals, both = detection.crystals, (prompts, delayeds)
    radius_mm, axial_mm = np.max([_extremes(crystals, each) for each in both], axis=0)
    crystals = replace(
        crystals,
        field_radius_mm=min(crystals.field_radius_mm, float(radius_mm) + 1e-2),
        axial_difference_mm=min(crystals.axial_difference_mm, float(axial_mm)),
    )
    if len(detection.modules.module):
        return replace(detection, crystals=crystals)
    sector, sectors = crystals.sector_numbers()
    apart = (sector_difference(sector[each.first], sector[each.second], sectors) for each in both)
    least = min(int(each.min(initial=sectors)) for each in apart)
    crystals = replace(crystals, min_sector_difference=least if least > 1 else 0)
    return replace(detection, crystals=crystals, modules=coincidence_groups(crystals))


def _extremes(crystals: Crystals, events: Coincidences) -> tuple[float, float]:
    """The greatest distance of the events' lines from the axis, and their greatest rise in z."""
    (x, y, z), (first, second) = crystals.centres.T, events[:2]
    flat = np.maximum(np.hypot(x[second] - x[first], y[second] - y[first]), 1e-6)
    radii = np.abs(x[first] * y[second] - y[first] * x[second]) / flat
    return radii.max(initial=0), np.abs(z[second] - z[first]).max(initial=0)
