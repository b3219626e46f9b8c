"""Combines the events of a table of crystals and their correction terms into a dataset."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.corrections.attenuation import in_scanner
from sdprecon.corrections.outline import lines_in_air
from sdprecon.corrections.randoms.pairs import singles_from_delayeds
from sdprecon.datasets.attenuation_map import map_doubts, placed_survival
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.events.histogram import left_out_doubts
from sdprecon.datasets.listed.lists import Listed, from_array, from_petsird, from_root
from sdprecon.datasets.terms.geometry import Geometry, from_gate
from sdprecon.datasets.terms.scatter import with_scatter
from sdprecon.datasets.terms.separate import held, multiplying_terms
from sdprecon.datasets.terms.timing import frame_of, is_rate, time_factors
from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.images import image_files
from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.grid import Grid
from sdprecon.model.listmode.binning import Coincidences, Randoms, listmode_measurement
from sdprecon.model.listmode.detection import NO_MODULES, Detection
from sdprecon.model.listmode.pair_kernels import Modules

UNIT = "decays/ml"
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


def listed_dataset(
    input: MeasuredInput, geometry: Geometry, grid: Grid | None, threads: int, doubts: list[str]
) -> Dataset:
    """Read the events that `input` names, with all their terms. `dataset_from` calls this."""
    layout, placement, header = geometry.layout, geometry.placement, geometry.petsird
    assert layout.crystals is not None
    _refuse_sinograms(input)
    doubts += layout.crystals.doubts
    efficiencies, files = _efficiencies(input, len(layout.crystals))
    listed = _read_lists(input, geometry, doubts)
    mu = survival = attenuation = None
    if input.attenuation_map:
        mu, placement, survival = placed_survival(input, layout, geometry.stated, doubts, grid)
        attenuation = in_scanner(mu, layout, placement, [])
        files += image_files(input.attenuation_map.file)
    else:
        doubts.append("no attenuation is modelled; input.attenuation_map names a map")
    if header and header.half_life_s and not input.half_life_s and is_rate(input, None):
        input = input.model_copy(update={"half_life_s": header.half_life_s})
    rate = time_factors(input, None, listed.times_s, doubts)
    scale = float(np.prod(rate)) / (input.calibration or 1)
    detection = Detection(_as_counted(layout.crystals, listed), efficiencies, attenuation, scale)
    if header and input.normalisation is None:
        detection = replace(
            detection,
            efficiencies=header.efficiencies,
            scale=scale * (header.calibration if header.has_pair_values else 1),
            modules=Modules(*header.pairs) if header.pairs else NO_MODULES,
            geometric=not header.has_pair_values,
        )
    randoms = _randoms(input, detection, listed)
    data = listmode_measurement(layout, detection, listed.prompts, randoms, survival, threads)
    assert data.events is not None
    kept, seen = round(data.events.counts.sum(dtype=float)), len(listed.prompts.first)
    doubts += left_out_doubts(kept, seen, "the pairs that are live and in coincidence")
    doubts += [] if seen else ["there are no counts"]
    if input.attenuation_map and survival is not None:
        doubts += map_doubts(data, survival, placement, input.attenuation_map.file)
    unit = (UNIT + "/s" * bool(rate)) * detection.geometric
    dataset = Dataset(
        data,
        placement,
        grid,
        unit=input.unit or ("Bq/ml" if input.calibration else unit),
        attenuation=mu,
        in_air=None if survival is None else lines_in_air(survival.min(axis=2), layout),
        files=tuple(dict.fromkeys([*geometry.files, *listed.files, *files])),
        doubts=tuple(doubts),
        energy=geometry.energy,
        terms=multiplying_terms(data, {}, survival),
        exam=Exam(times_s=listed.times_s, corrections=("randoms",) * (randoms is not None)),
    )
    if randoms:
        dataset.terms.update(held({"randoms": data.background.copy()}))
    if input.scatter == "estimate" and survival is not None:
        return with_scatter(dataset, input, survival)
    return dataset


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
                f"shape {stored.shape}; expected one efficiency for each of {count:,} crystals"
            )
        values = stored.read().ravel().astype(float)
        if not (good := (values >= 0) & (values < 1e12)).all():
            row = int(good.argmin())
            raise InputError(f"the efficiency of crystal {row} (counted from 0) is {values[row]}")
    return values.astype(np.float32), (stored.path, *stored.companions)


def _read_lists(input: MeasuredInput, geometry: Geometry, doubts: list[str]) -> Listed:
    crystals, timed = geometry.layout.crystals, geometry.layout.tof is not None
    assert crystals is not None
    assert input.events is not None
    if geometry.petsird:
        listed = from_petsird(geometry.petsird, timed, frame_of(input, None), doubts)
    elif from_gate(input):
        listed = from_root(input.events, crystals, timed, frame_of(input, None), doubts)
    else:
        listed = from_array("events", input.events, len(crystals), timed)
    if input.delayeds is None:
        return listed._replace(delayeds=None) if input.has_randoms else listed
    own = from_array("delayeds", input.delayeds, len(crystals), False)
    return listed._replace(delayeds=own.prompts, files=(*listed.files, *own.files))


def _as_counted(crystals: Crystals, listed: Listed) -> Crystals:
    """Delayeds fall on all pairs in coincidence, so they show the scanner's own limits of that."""
    if listed.delayeds is None or len(listed.delayeds.first) < _ENOUGH_DELAYEDS:
        return crystals
    radius_mm, axial_mm = np.max([_extremes(crystals, own) for own in listed[:2] if own], axis=0)
    return replace(
        crystals,
        field_radius_mm=min(crystals.field_radius_mm, float(radius_mm) + 1e-2),
        axial_difference_mm=min(crystals.axial_difference_mm, float(axial_mm)),
    )


def _extremes(crystals: Crystals, events: Coincidences) -> tuple[float, float]:
    """The greatest distance of the events' lines from the axis, and their greatest rise in z."""
    (x, y, z), (first, second, _) = crystals.centres.T, events
    flat = np.maximum(np.hypot(x[second] - x[first], y[second] - y[first]), 1e-6)
    radii = np.abs(x[first] * y[second] - y[first] * x[second]) / flat
    return radii.max(initial=0), np.abs(z[second] - z[first]).max(initial=0)


def _randoms(input: MeasuredInput, detection: Detection, listed: Listed) -> Randoms | None:
    """Randoms fill the window of coincidence, so the prompts' longest time is its edge."""
    window_ps = max(float(np.abs(listed.prompts.tof_ps).max(initial=0)), 1.0)
    if listed.delayeds is not None:
        return Randoms(singles_from_delayeds(detection, listed.delayeds), window_ps)
    if input.randoms and input.randoms.value:
        singles = np.full(len(detection.crystals), np.sqrt(input.randoms.value), np.float32)
        return Randoms(singles, window_ps)
    return None
