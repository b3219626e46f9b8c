"""Combines the counts and the correction terms that an `input` section names into a dataset."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sdprecon.compute.threads import submit
from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import ImageSection, MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.outline import lines_in_air
from sdprecon.datasets.attenuation_map import map_doubts, placed_survival
from sdprecon.datasets.axes import open_term
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.listed.assembly import listed_dataset
from sdprecon.datasets.terms.background import BACKGROUNDS, read_background
from sdprecon.datasets.terms.counts import event_counts, own_delayeds, sinogram_counts
from sdprecon.datasets.terms.doubts import measurement_doubts, raw_data_doubts
from sdprecon.datasets.terms.exam import exam_of
from sdprecon.datasets.terms.factors import FACTORS, Factors, ideal_efficiencies
from sdprecon.datasets.terms.geometry import geometry_of
from sdprecon.datasets.terms.options import options
from sdprecon.datasets.terms.scatter import check_scatter_inputs, with_scatter
from sdprecon.datasets.terms.separate import multiplying_terms
from sdprecon.datasets.terms.siemens import siemens_terms
from sdprecon.datasets.terms.timing import frame_of, time_factors, unit_of
from sdprecon.errors import InputError
from sdprecon.formats.images import image_files
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement, with_scaled_factors
from sdprecon.system.resources import choose_threads, require_memory


def dataset_from(
    scanner: ScannerSection | None,
    image: ImageSection | None,
    input: MeasuredInput,
    held: dict[str, Sinogram] | None = None,
) -> Dataset:
    """Read the files that `input` names, and combine their terms into a `Dataset`.

    The measurement's model is mean = factors x line integrals + background. With F the product of
    all the multiplying terms (`*_correction` terms enter as reciprocals), its arrays are

        factors = F / calibration
        background = F x additive + input.background + randoms + scatter

    Delayeds give the randoms. For events without `factors` or a normalisation, F includes each
    plane's number of ring pairs. For a time frame it includes the frame's length, as shortened by
    decay.

    The shapes and sizes of all the sinograms are checked before their values are read, except in
    NIfTI and CSV files, which are read when opened. `held` has any terms that are in memory
    already, by their keys in `input`.
    """
    if not (input.measured or held):
        raise InputError("input: needs counts or events")
    if recalled := options().recall(scanner, input):
        return recalled
    doubts: list[str] = []
    geometry, threads = geometry_of(scanner, input, doubts), choose_threads(options().threads)
    layout, placement, stored, energy = geometry[:4]
    frame = frame_of(input, geometry.raw)
    check_scatter_inputs(input, layout, energy)
    grid = geometry.grid
    if image is not None and image.model_dump(exclude_none=True):
        grid = image.grid(layout, grid)
    if layout.crystals:
        dataset = listed_dataset(input, geometry, grid, threads, doubts)
        events_s = dataset.exam.times_s or frame
        own = "randoms" in dataset.exam.corrections
        return replace(dataset, exam=exam_of(input, geometry, events_s, own))
    terms = _open_terms(input, layout, threads) | (held or {})
    require_memory(16 * math.prod(layout.shape), f"a sinogram of shape {layout.shape}")
    files = [file for term in terms.values() for file in term.files]
    files += scanner.files if scanner else ()

    mu = survival = None
    if input.attenuation_map:
        mu, placement, survival = placed_survival(input, layout, geometry.stated, doubts, grid)
        files += image_files(input.attenuation_map.file)
    assumed: list[str] = []
    computed = ideal_efficiencies(input, geometry, terms, assumed, given_in_full=bool(held))
    binned = None
    if input.events is not None:
        mashing = scanner.tof_mashing if scanner else 1
        binned = event_counts(input, geometry, mashing, threads, doubts)
        terms |= own_delayeds(binned)
        files += binned.files
    events_s = binned.times_s if binned else None
    computed += time_factors(input, geometry.raw, events_s, assumed)
    assumed += raw_data_doubts(input, geometry, terms)
    terms = _read_ahead(terms, threads)
    product = Factors(terms, computed if survival is None else [*computed, survival], layout)
    terms = {key: replace(term, dead=product.dead) for key, term in terms.items()}
    if binned:
        counts, listed = binned.counts, binned.listed
    else:
        counts, listed = sinogram_counts(terms["counts"], layout, stored is not None, doubts)
    factors = product.read(listed)
    background, tof, added = read_background(terms, geometry, factors, listed, doubts)
    measurement = Measurement(layout, counts, factors[0], background, tof)
    if input.calibration:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            measurement = with_scaled_factors(measurement, input.calibration)
    if not 0 < measurement.factors.max() < np.inf or background.max() == np.inf:
        raise InputError("input: the product of the factors is 0 everywhere, or a term overflows")
    doubts += measurement_doubts(measurement) + assumed
    if input.attenuation_map and survival is not None:
        doubts += map_doubts(measurement, survival, placement, input.attenuation_map.file)
    least = product.least_survival if survival is None else survival.min(axis=2)
    geometric = input.normalisation == "geometric"
    dataset = Dataset(
        measurement,
        placement,
        grid,
        unit=unit_of(input, geometry.raw),
        voxel_units=stored is not None and not geometric,
        attenuation=mu,
        in_air=None if least is None else lines_in_air(least, layout),
        files=tuple(dict.fromkeys(files)),
        doubts=tuple(doubts),
        energy=energy,
        terms=multiplying_terms(measurement, terms, survival) | added,
        exam=exam_of(input, geometry, events_s, "delayeds" in terms),
    )
    if input.scatter == "estimate" and survival is not None:
        return with_scatter(dataset, input, survival)
    return dataset


def _read_ahead(terms: dict[str, Sinogram], threads: int) -> dict[str, Sinogram]:
    """Start reading the additive term, which is wanted last, beside the counts and the factors."""
    key = next((key for key in ("background", "additive") if key in terms), None)
    if key is None or terms[key].tof_bins > 1:
        return terms
    term = terms[key]
    with np.errstate(over="ignore", invalid="ignore"):  # as in `Sinogram.block`
        ahead = [submit(threads, partial(term.read, 0))]
    return terms | {key: replace(term, read=lambda k: ahead.pop()() if ahead else term.read(k))}


def _open_terms(input: MeasuredInput, layout: Layout, threads: int) -> dict[str, Sinogram]:
    if input.counts is not None and input.counts.file is None:
        raise InputError("input.counts: expected a file, not a constant")
    may_lack = {"counts": (), **dict.fromkeys(FACTORS, ("tof", "plane"))}
    siemens = siemens_terms(input, layout, threads)
    return siemens | {
        key: open_term(key, source, layout, input.axes, may_lack.get(key, ("tof",)))
        for key in ("counts", *FACTORS, *BACKGROUNDS)
        if key not in siemens and isinstance(source := getattr(input, key), ArraySource)
    }
