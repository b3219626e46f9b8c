"""Combines the counts and the correction terms that an `input` section names into a dataset."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import ImageSection, MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.corrections.outline import lines_in_air
from sdprecon.datasets.attenuation_map import map_doubts, placed_survival
from sdprecon.datasets.axes import header_of, open_term
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.terms.background import BACKGROUNDS, read_background
from sdprecon.datasets.terms.counts import event_counts, sinogram_counts
from sdprecon.datasets.terms.doubts import measurement_doubts
from sdprecon.datasets.terms.factors import EFFICIENCIES, FACTORS, Factors
from sdprecon.datasets.terms.options import options
from sdprecon.datasets.terms.scatter import check_scatter_inputs, with_scatter
from sdprecon.datasets.terms.separate import multiplying_terms
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import image_files
from sdprecon.formats.interfile.layout import SinogramHeader, read_sinogram_header
from sdprecon.formats.interfile.sinogram import difference
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.detectors import ring_pairs
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.model.measurement import Measurement, with_scaled_factors
from sdprecon.system.resources import require_memory


class Geometry(NamedTuple):
    """What is known of a scan before its counts are read. `stored` is their Interfile header."""

    layout: Layout
    placement: Placement
    stored: SinogramHeader | None
    energy: Energy | None


def geometry_of(
    scanner: ScannerSection | None, input: MeasuredInput, doubts: list[str]
) -> Geometry:
    """Give the layout and the placement of the counts, and their Interfile header if they have one.

    Without a header, the layout is that of `scanner`. With one, it is the header's: a section that
    has only a preset is overridden, and any other section that disagrees is refused. Assumptions
    that the user should check are appended to `doubts`.
    """
    path = header_of(input.counts)
    if path is None:
        if scanner is None or not scanner.given:
            raise InputError("scanner: this section is needed, unless the counts are Interfile")
        return Geometry(scanner.layout(), input.placement(), None, scanner.energy_window())
    stored = read_sinogram_header(path)
    layout = stored.layout
    doubts += stored.doubts
    if scanner is not None and scanner.given:
        differs = difference(scanner.layout(), layout)
        if differs and scanner.keys_given != {"preset"}:
            raise InputError(f"scanner: {differs} as in {path}; leave the section out")
        if differs:
            doubts.append(f"{path.name} overrides the preset {scanner.preset}, where {differs}")
        layout = replace(layout, strip_bins=scanner.strip_bins or layout.strip_bins)
    energy = (scanner or ScannerSection()).energy_window(stored.header.energy())
    return Geometry(layout, input.placement(stored.placement), stored, energy)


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

    Delayeds give the randoms. For events without `factors` or a normalisation, F
    includes each plane's number of ring pairs.

    The shapes and sizes of all the sinograms are checked before their values are read, except in
    NIfTI and CSV files, which are read when opened. `held` has any terms that are in memory
    already, by their keys in `input`.
    """
    if not (input.measured or held):
        raise InputError("input: needs counts or events")
    if recalled := options().recall(scanner, input):
        return recalled
    doubts: list[str] = []
    layout, placement, stored, energy = geometry_of(scanner, input, doubts)
    check_scatter_inputs(input, layout, energy)
    grid = stored.grid if stored else None
    if image is not None and image.model_dump(exclude_none=True):
        grid = image.grid(layout, grid)
    terms = _open_terms(input, layout) | (held or {})
    require_memory(16 * math.prod(layout.shape), f"a sinogram of shape {layout.shape}")
    files = [file for term in terms.values() for file in term.files]
    files += [scanner.like] if scanner and scanner.like else []

    mu = survival = None
    if input.attenuation_map:
        stated = stored.placement if stored and stored.header.states_position() else None
        mu, placement, survival = placed_survival(input, layout, stated, doubts, grid)
        files += image_files(input.attenuation_map.file)
    assumed: list[str] = []
    computed = _ideal_efficiencies(input, layout, terms, assumed)
    product = Factors(terms, computed if survival is None else [*computed, survival], layout)
    terms = {key: replace(term, dead=product.dead) for key, term in terms.items()}
    if input.events is not None:
        mashing = scanner.tof_mashing if scanner else 1
        counts, listed = event_counts(input.events, layout, mashing, doubts)
        files.append(Path(str(input.events.file)))
    else:
        counts, listed = sinogram_counts(terms["counts"], layout, stored is not None, doubts)
    factors = product.read(listed)
    background, tof, added = read_background(terms, layout, factors, listed, doubts)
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
        unit=input.unit or ("Bq/ml" if input.calibration else "decays/ml" * geometric),
        voxel_units=stored is not None and not geometric,
        attenuation=mu,
        in_air=None if least is None else lines_in_air(least, layout),
        files=tuple(dict.fromkeys(files)),
        doubts=tuple(doubts),
        energy=energy,
        terms=multiplying_terms(measurement, terms, survival) | added,
    )
    if input.scatter == "estimate" and survival is not None:
        return with_scatter(dataset, input, survival)
    return dataset


def _ideal_efficiencies(
    input: MeasuredInput, layout: Layout, terms: dict[str, Sinogram], doubts: list[str]
) -> list[np.ndarray]:
    """The efficiencies that come from the scanner's description, if any do."""
    if input.normalisation == "geometric":
        with naming("input.normalisation"):
            return [geometric_efficiencies(layout)]
    if (
        input.events
        and not terms.keys() & EFFICIENCIES
        and ((pairs := ring_pairs(layout)) != 1).any()
    ):
        doubts.append("no normalisation: each plane's efficiency is its number of ring pairs")
        return [pairs.astype(np.float32)]
    return []


def _open_terms(input: MeasuredInput, layout: Layout) -> dict[str, Sinogram]:
    if input.counts is not None and input.counts.file is None:
        raise InputError("input.counts: expected a file, not a constant")
    may_lack = {"counts": (), **dict.fromkeys(FACTORS, ("tof", "plane"))}
    return {
        key: open_term(key, source, layout, input.axes, may_lack.get(key, ("tof",)))
        for key in ("counts", *FACTORS, *BACKGROUNDS)
        if isinstance(source := getattr(input, key), ArraySource)
    }
