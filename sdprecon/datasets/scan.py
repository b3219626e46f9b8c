"""A scan, opened once: its readers, its geometry and its terms, from which frames are assembled."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.events import each_source
from sdprecon.config.scanner import ScannerSection
from sdprecon.config.schema import Config
from sdprecon.corrections.attenuation import is_cut
from sdprecon.corrections.scale import Scale, Times
from sdprecon.corrections.scatter import Scatter
from sdprecon.datasets.dataset import TIME_FRAME, Dataset
from sdprecon.datasets.events.counting import Counted, count_events
from sdprecon.datasets.events.spool import Spool
from sdprecon.datasets.events.start import start_of
from sdprecon.datasets.readers import open_events, open_reader
from sdprecon.datasets.readers.base import EventReader, Geometry, Reader, Wanted
from sdprecon.datasets.readers.normalisation import NormalisationFolder
from sdprecon.datasets.scale import is_rate, norm_calibration, planned_scale, scale_of
from sdprecon.datasets.terms import attenuation_map as maps
from sdprecon.datasets.terms.base import Attenuation, Fused
from sdprecon.datasets.terms.doubts import input_doubts, measurement_doubts
from sdprecon.datasets.terms.pairs import PairTerms
from sdprecon.datasets.terms.scatter import check_scatter_inputs, with_scatter
from sdprecon.datasets.terms.sinograms import SinogramTerms
from sdprecon.errors import InputError, naming
from sdprecon.evaluation.fit.modelled import Modelled, sample
from sdprecon.formats.exam import Exam
from sdprecon.formats.images import image_files, in_scanner_frame
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.model.lazy import total
from sdprecon.model.listmode.binning import Randoms

_CORRECTIONS = {
    "attenuation": ("attenuation_factors", "attenuation_correction", "attenuation_map"),
    "normalisation": ("normalisation", "normalisation_correction"),
    "randoms": ("randoms", "delayeds"),
    "scatter": ("scatter",),
}
_TERMS = "counts", "events", "factors", "background", "additive", *chain(*_CORRECTIONS.values())
_MOST_COLUMNS = 32  # of an array of events
_IN_MM = (
    "input.calibration is taken to be for line integrals in mm, so that it holds on any grid. "
    "Multiply one that was found from an image with STIR's values by that image's voxel size in "
    "x; voxel_units: false confirms this"
)


class Assembled(NamedTuple):
    """A dataset, and what a dynamic study needs besides to make its frames."""

    dataset: Dataset
    frames_s: Sequence[Sequence[Times]]
    """When each frame was counted, on the events' clock."""
    pair_randoms: Randoms | None


class Scan:
    """One bed position of measured data. Opening it reads headers, and no array.

    What does not change with time is worked out when it is first needed, and then kept. `arrays`
    has any terms that are in memory already, by their keys in `input`.
    """

    def __init__(
        self, config: Config, threads: int, arrays: dict[str, Sinogram] | None = None
    ) -> None:
        self.input, self._threads, self._arrays = config.input, threads, arrays or {}
        self.scanner, input = config.scanner or ScannerSection(), config.input
        self._doubts: list[str] = []
        self._lists = open_events("events", each_source(input.events))
        self._reader = self._lists[0] if self._lists else Reader("events", ArraySource(value=0))
        if input.counts:
            self._reader = open_reader("counts", input.counts)
        self._normalisation = None
        if isinstance(input.normalisation, ArraySource):
            self._normalisation = open_reader("normalisation", input.normalisation)
        if isinstance(self._normalisation, NormalisationFolder):
            self._normalisation.check_axes(self.scanner.reverse_z)
        self.geometry = self._shared_geometry()
        self.grid = self.geometry.grid
        if config.image.model_dump(exclude_none=True, exclude={"like"}):
            self.grid = config.image.grid(self.geometry.layout, self.grid)
        absolute = input.normalisation == "geometric" or bool(
            self._normalisation and self._normalisation.is_calibrated
        )
        # STIR's values follow the voxel size, which an image in Bq/ml must not.
        self.voxel_units = self._reader.voxel_units and not (absolute or input.calibration)
        if input.calibration and config.voxel_units:
            self._doubts.append(
                "with voxel_units, input.calibration holds for only one size of voxel"
            )
        elif self._reader.voxel_units and input.calibration and not absolute:
            self._doubts += [_IN_MM] if config.voxel_units is None else []

    def _shared_geometry(self) -> Geometry:
        if self.scanner.reverse_z and self.input.measured and not self._reader.has_own_axes:
            raise InputError(
                "scanner: reverse_z goes only with a GATE or PETSIRD file, or an array of events"
            )
        geometry = self._reader.geometry(self.scanner, self._doubts)
        for other in self._lists[1:] if self._reader.scanner_keys else ():
            if repr(other.geometry(self.scanner, []).layout) != repr(geometry.layout):
                raise InputError(
                    f"events: {other.path}: is not of the scanner of {self._reader.path}"
                )
        return geometry

    @property
    def branching_fraction(self) -> float | None:
        """The share of the decays that give a positron, if the data's file states it."""
        return self._reader.branching_fraction()

    def placement(self) -> Placement:
        """Give how the patient lay, without reading the values of any attenuation map."""
        if self.input.attenuation_map:
            return maps.scan_placement(self.input, self.geometry.stated)
        return self.input.placement(self.geometry.stated or self.geometry.usual)

    def planned_scale(self, frame: Times | None, doubts: list[str]) -> Scale:
        """Give what an image's values will stand for, without reading any counts."""
        input, reader, layout = self.input, self._reader, self.geometry.layout
        if not (input.measured or self._arrays):
            raise InputError("input: needs counts or events")
        rate = is_rate(input, reader, frame)
        norm_calibration(input, reader, self._normalisation)  # refused before the terms are opened
        efficiencies = self._terms.efficiencies
        return planned_scale(input, reader, self._normalisation, layout, efficiencies, rate, doubts)

    def dataset(
        self, frame: Times | None = None, keep_terms: bool = False, scatter: Scatter | None = None
    ) -> Dataset:
        """Read the counts of one time frame, or of the whole scan, and give them with their terms.

        With `keep_terms` the result also has each term on its own. `scatter` is an earlier estimate
        for the very same data, which then need not be made again.
        """
        dataset = self.assembled(frame, keep_terms).dataset
        if (survival := self.survival_for_scatter()) is not None:
            # The terms, and factors for each TOF bin, read the survival again when they are asked.
            needed = keep_terms or ((tof := dataset.measurement.tof) and tof.factors)
            spare = None if needed else vars(self).pop("_attenuation").survival
            dataset = with_scatter(dataset, self.input, survival, scatter, self._threads, spare)
        return dataset if keep_terms else replace(dataset, terms={})

    def assembled(
        self, frame: Times | None = None, keep_terms: bool = False, spool: Spool | None = None
    ) -> Assembled:
        """Give the `dataset` without any estimate of scatter.

        With a `spool` it is that of the sum of the spool's frames, whose events are sorted into it.
        """
        input, layout, noted = self.input, self.geometry.layout, list[str]()
        frame = (spool.frames[0][0], spool.frames[-1][1]) if spool else frame
        check_scatter_inputs(input, layout, self.geometry.energy)
        planned = self.planned_scale(frame, noted)
        if isinstance(terms := self._terms, SinogramTerms):
            terms.read_ahead()
        attenuation, zero_s = self._attenuation, self._zero_s
        doubts = list(self._doubts)
        counted = self._count(frame, planned.is_rate, spool, doubts)
        doubts += noted
        scale = scale_of(planned, input, self._reader, layout, counted, doubts)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # it is checked next
            fused = terms.fused(counted, scale, attenuation, keep_terms, doubts)
        frames_s = counted.frames_s
        del counted
        self._check(fused, doubts)
        files = [*terms.files, *self.scanner.files]
        files += image_files(input.attenuation_map.file) if input.attenuation_map else ()
        files += [file for each in self._event_readers for file in each.files()]
        dataset = Dataset(
            fused.measurement,
            attenuation.placement if attenuation else self.placement(),
            self.grid,
            unit=scale.unit,
            voxel_units=self.voxel_units,
            attenuation=attenuation and attenuation.mu,
            modelled=self._modelled(fused),
            files=tuple(dict.fromkeys(files)),
            doubts=tuple(dict.fromkeys(doubts)),
            energy=self.geometry.energy,
            terms=fused.parts,
            scale=scale,
            exam=self._exam(scale, zero_s, fused.has_randoms),
            provenance={TIME_FRAME: True} if frame or input.duration_s else {},
        )
        return Assembled(dataset, frames_s, fused.pair_randoms)

    def survival_for_scatter(self) -> np.ndarray | None:
        """Give each line's survival through the map, if the scatter is to be estimated."""
        wanted = self.input.scatter == "estimate"
        return self._attenuation.survival if wanted and self._attenuation else None

    def live_shares(self, frames_s: Sequence[Sequence[Times]]) -> list[float]:
        """Give what dead time leaves of each of some frames, over what it leaves of them all."""
        return self._terms.live_shares(frames_s)

    @property
    def has_delayed_events(self) -> bool:
        """Whether `input.delayeds` names events, and not a sinogram."""
        return any(isinstance(each, EventReader) for each in self._delayeds)

    def frames_start_s(self, length_s: float, doubts: list[str]) -> float:
        """Give the time from which frames of this length in all count, without reading the list."""
        if self.input.acquisition:
            return self.on_clock(self.input.acquisition)[0][0]
        with naming("events"):
            return 0.0 if self._zero_s else start_of(self._lists, length_s, doubts)

    @cached_property
    def _delayeds(self) -> list[Reader]:
        """An array is a sinogram of delayeds, unless it has rows that are too short for one."""
        sources, layout = each_source(self.input.delayeds), self.geometry.layout
        if len(sources) == 1 and not (layout.crystals or sources[0].columns):
            reader, source = open_reader("delayeds", sources[0]), sources[0]
            if reader.keys or source.axes or not source.file or (source.dtype and not source.shape):
                return [reader]
            with naming("delayeds"):
                shape = source.open().shape
            if len(shape) != 2 or shape[1] > _MOST_COLUMNS or _may_be_sinogram(shape, layout.shape):
                return [reader]
        return [*open_events("delayeds", sources)]

    @property
    def _event_readers(self) -> list[EventReader]:
        return [*self._lists, *(each for each in self._delayeds if isinstance(each, EventReader))]

    @cached_property
    def _terms(self) -> SinogramTerms | PairTerms:
        if self.geometry.layout.crystals:
            return PairTerms(
                self.input, self.geometry, self._normalisation, self._threads, self._doubts
            )
        readers = [self._reader, *self._lists[1:], *self._delayeds]
        readers += filter(None, [self._normalisation])
        return SinogramTerms(
            self.input, self.scanner, self.geometry, readers, self._arrays, self._threads
        )

    @cached_property
    def _attenuation(self) -> Attenuation | None:
        if self.input.attenuation_map is None:
            return None
        layout, stated = self.geometry.layout, self.geometry.stated
        return maps.placed_attenuation(
            self.input, layout, stated, self._doubts, self.grid, self._threads
        )

    @cached_property
    def _zero_s(self) -> float:
        """The stored time at which the events' clock reads 0."""
        if not self._lists:
            return 0.0
        kind = type(self._lists[0])
        with naming("events"):
            alike = [each for each in self._event_readers if type(each) is kind]
            return kind.start_clock(alike, self._doubts)

    def on_clock(self, periods: Sequence[Times]) -> list[Times]:
        """Periods that fit only the stored times of a list that begins late are taken as those."""
        shift_s = 0.0
        if self._zero_s and periods and periods[0][0] >= self._zero_s:
            end_s = max(end for each in self._lists for _, end in each.tagged_spans_s([]))
            shift_s = self._zero_s if self._zero_s >= end_s else 0.0
        # A frame that begins at 0.1 + 0.2 s must hold the events of 0.3 s.
        return [(round(start - shift_s, 9), round(end - shift_s, 9)) for start, end in periods]

    def _count(
        self, frame: Times | None, rate: bool, spool: Spool | None, doubts: list[str]
    ) -> Counted:
        if not (readers := self._event_readers):
            return Counted(None)
        frame = frame if spool or not frame else self.on_clock([frame])[0]
        columns = getattr(self._reader.source, "columns", None)
        own_delayeds, acquisition = not self.input.has_randoms, self.input.acquisition
        wanted = Wanted(self.geometry.layout, self.scanner, frame, True, own_delayeds, columns)
        wanted = wanted._replace(in_frames=bool(spool))
        return count_events(
            readers, wanted, self.on_clock(acquisition), rate, self._threads, doubts, spool
        )

    def _check(self, fused: Fused, doubts: list[str]) -> None:
        data, source = fused.measurement, self.input.attenuation_map
        if not 0 < data.factors.max() < np.inf or total(data.background) == np.inf:
            raise InputError(
                "input: the product of the factors is 0 everywhere, or a term overflows"
            )
        doubts += measurement_doubts(data)
        doubts += input_doubts(self.input, self._reader.is_raw, fused.has_randoms)
        if source:
            doubts += self._reader.map_doubts(self.scanner)

    def _modelled(self, fused: Fused) -> Modelled:
        input = self.input
        keys = {key for key in _TERMS if _acts(input, key)} | set(self._arrays)
        if fused.has_randoms and not input.has_randoms:
            keys.add("delayeds")
        found = Modelled(frozenset(keys), fused.survival_sample, fused.scatter_sample)
        return replace(found, **self._facts_of_map)

    @cached_property
    def _facts_of_map(self) -> dict[str, Any]:
        source, found, layout = self.input.attenuation_map, self._attenuation, self.geometry.layout
        if not (source and found):
            return {}
        return {
            "survival": sample(found.survival, layout),
            "map_is_movable": not in_scanner_frame(source.file),
            "map_is_cut": is_cut(found.mu, layout, found.placement),
        }

    def _exam(self, scale: Scale, zero_s: float, has_randoms: bool) -> Exam:
        """`factors`, `background` and `additive` may hold anything, so they are no correction."""
        input = self.input
        done = [name for name, keys in _CORRECTIONS.items() if any(_acts(input, k) for k in keys)]
        done += ["randoms"] if has_randoms else []
        done += ["decay"] if scale.half_life_s else []
        frame_uid = maps.map_frame_uid(input.attenuation_map) if input.attenuation_map else None
        found = Exam(
            times_s=scale.times_s,
            corrections=tuple(done),
            frame_uid=frame_uid,
            total_of_s=None if scale.is_rate else scale.counted_s or None,
            clock_start_s=scale.clock_start_s + zero_s or None,
        )
        if (own := self._reader.exam()).start:  # a file dates the 0 of its clock
            own = replace(own, start=own.start + timedelta(seconds=scale.clock_start_s))
        return input.stated_exam().over(found.over(own))


def _may_be_sinogram(shape: tuple[int, ...], lines: tuple[int, ...]) -> bool:
    """A table's numbering adds a row or a column."""
    sizes = [(shape[0] - rows) * (shape[1] - columns) for rows in (0, 1) for columns in (0, 1)]
    return math.prod(lines) in sizes


def _acts(input: MeasuredInput, key: str) -> bool:
    """A constant 0 is how a term is left out."""
    term = getattr(input, key)
    return term is not None and not (isinstance(term, ArraySource) and term.value == 0)
