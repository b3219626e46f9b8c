"""Combines the counts and the correction terms that an `input` section names into a dataset."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdprecon.config.data import ImageSection, MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.randoms import smooth_delayeds
from sdprecon.datasets.attenuation_map import map_doubts, placed_survival
from sdprecon.datasets.axes import header_of, open_source_array, open_term
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.events import bin_events
from sdprecon.datasets.sparse_tof import TofList, sparse_counts
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import image_files
from sdprecon.formats.interfile.layout import SinogramHeader, read_sinogram_header
from sdprecon.formats.interfile.sinogram import difference
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.detectors import ring_pairs
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import Measurement, TofCounts
from sdprecon.system.resources import require_memory

_EFFICIENCIES = "factors", "normalisation", "normalisation_correction"
_FACTORS = *_EFFICIENCIES, "attenuation_factors", "attenuation_correction"
_BACKGROUNDS = "background", "additive", "randoms", "delayeds", "scatter"
_RIPPLE = 0.01  # in more than this share of the bins, and less than this share of the counts
_MOST_SURVIVAL = 1.05  # measured transmission through air exceeds 1 a little


def geometry_of(
    scanner: ScannerSection | None, input: MeasuredInput, doubts: list[str]
) -> tuple[Layout, Placement, SinogramHeader | None]:
    """Give the layout and the placement of the counts, and their Interfile header if they have one.

    Without a header, the layout is that of `scanner`. With one, it is the header's: a section that
    has only a preset is overridden, and any other section that disagrees is refused. Assumptions
    that the user should check are appended to `doubts`.
    """
    path = header_of(input.counts)
    if path is None:
        if scanner is None or not scanner.given:
            raise InputError("scanner: this section is needed, unless the counts are Interfile")
        return scanner.layout(), input.placement(), None
    stored = read_sinogram_header(path)
    layout = stored.layout
    doubts += stored.doubts
    if scanner is not None and scanner.given:
        differs = difference(scanner.layout(), layout)
        if differs and set(scanner.model_dump(exclude_defaults=True)) != {"preset"}:
            raise InputError(f"scanner: {differs} as in {path}; leave the section out")
        if differs:
            doubts.append(f"{path.name} overrides the preset {scanner.preset}, where {differs}")
        layout = replace(layout, strip_bins=scanner.strip_bins or layout.strip_bins)
    return layout, input.placement(stored.placement), stored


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

    Delayeds are smoothed to give the randoms. For events without `factors` or a normalisation, F
    includes each plane's number of ring pairs.

    The shapes and sizes of all the sinograms are checked before their values are read, except in
    NIfTI and CSV files, which are read when opened. `held` has any terms that are in memory
    already, by their keys in `input`.
    """
    if not (input.measured or held):
        raise InputError("input: needs counts or events")
    doubts: list[str] = []
    layout, placement, stored = geometry_of(scanner, input, doubts)
    grid = stored.grid if stored else None
    if image is not None and image.model_dump(exclude_none=True):
        grid = image.grid(layout, grid)
    terms = _open_terms(input, layout) | (held or {})
    require_memory(16 * math.prod(layout.shape), f"a sinogram of shape {layout.shape}")
    files = [file for term in terms.values() for file in term.files]

    mu = survival = None
    if input.attenuation_map:
        stated = stored.placement if stored and stored.header.states_position() else None
        mu, placement, survival = placed_survival(input, layout, stated, doubts, grid)
        files += image_files(input.attenuation_map.file)
    if input.events is not None:
        counts, listed = _events(input, layout, scanner, files, doubts)
    elif layout.tof:
        counts, listed = sparse_counts(terms["counts"], layout)
    else:
        dense = _without_ripple(terms["counts"], doubts) if stored else terms["counts"]
        counts, listed = dense.block(), None
    _doubt_counts(counts, doubts)

    factors = _product(terms, layout)
    if input.events is not None and not terms.keys() & _EFFICIENCIES:
        pairs = ring_pairs(layout)
        if (pairs != 1).any():
            factors *= pairs.astype(np.float32)
            doubts.append("no normalisation: each plane's efficiency is its number of ring pairs")
    if survival is not None:
        factors *= survival
    background, tof = _background(terms, layout, factors, listed, doubts)
    if input.calibration:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            factors /= input.calibration
    if not 0 < factors.max() < np.inf or background.max() == np.inf:
        raise InputError("input: the product of the factors is 0 everywhere, or a term overflows")
    measurement = Measurement(layout, counts, factors, background, tof)
    if input.attenuation_map and survival is not None:
        doubts += map_doubts(measurement, survival, placement, input.attenuation_map.file)
    return Dataset(
        measurement,
        placement,
        grid,
        unit=input.unit or ("Bq/ml" if input.calibration else ""),
        voxel_units=stored is not None,
        attenuation=mu,
        files=tuple(dict.fromkeys(files)),
        doubts=tuple(doubts),
    )


def _open_terms(input: MeasuredInput, layout: Layout) -> dict[str, Sinogram]:
    if input.counts is not None and input.counts.file is None:
        raise InputError("input.counts: expected a file, not a constant")
    may_lack = {"counts": (), **dict.fromkeys(_FACTORS, ("tof", "plane"))}
    return {
        key: open_term(key, source, layout, input.axes, may_lack.get(key, ("tof",)))
        for key in ("counts", *_FACTORS, *_BACKGROUNDS)
        if (source := getattr(input, key)) is not None
    }


def _events(
    input: MeasuredInput,
    layout: Layout,
    scanner: ScannerSection | None,
    files: list[Path],
    doubts: list[str],
) -> tuple[np.ndarray, TofList | None]:
    if input.events is None or input.events.file is None or input.events.axes:
        raise InputError("input.events: expected a file with a row for each event, and no axes")
    with naming("events"):
        stored = open_source_array(input.events)
    with naming(f"events: {stored.path}"):
        counts, listed, outside = bin_events(stored, layout, scanner.tof_mashing if scanner else 1)
    files.append(stored.path)
    if outside:
        doubts.append(
            f"{outside:,} of {stored.shape[0]:,} events lie outside the radial bins or the "
            "segments, and are left out"
        )
    return counts, listed


def _without_ripple(counts: Sinogram, doubts: list[str]) -> Sinogram:
    """Rebinning leaves faint, widespread negative values. Any other negative value is refused."""

    def read(tof_bin: int) -> np.ndarray:
        values = counts.read(tof_bin)
        if values.min() < 0:
            below = values[values < 0]
            faint = -below.sum() < _RIPPLE * values.sum() and (below != np.rint(below)).any()
            if faint and below.size > _RIPPLE * values.size:
                doubts.append(
                    f"{below.size:,} bins are slightly negative "
                    f"({-below.sum() / values.sum():.2%} of the counts), and are taken as 0"
                )
                np.maximum(values, 0, out=values)
        return values

    return replace(counts, read=read)


def _doubt_counts(counts: np.ndarray, doubts: list[str]) -> None:
    if not counts.any():
        doubts.append("there are no counts")
    elif any((view != np.rint(view)).any() for view in counts[:: len(counts) // 4 + 1]):
        doubts.append("the counts are not whole numbers; the model expects uncorrected prompts")


def _product(terms: dict[str, Sinogram], layout: Layout) -> np.ndarray:
    product = None
    for key in (key for key in _FACTORS if key in terms):
        values = terms[key].shared()
        with np.errstate(over="ignore", invalid="ignore"):
            if key.endswith("correction"):
                np.reciprocal(values, out=values, where=values > 0)
            if key.startswith("attenuation") and (most := values.max()) > _MOST_SURVIVAL:
                raise InputError(f"{terms[key].name}: {_out_of_range(key, most)}")
            product = values if product is None else np.multiply(product, values, out=product)
    return np.ones(layout.shape, np.float32) if product is None else product


def _out_of_range(key: str, most: float) -> str:
    if key == "attenuation_factors":
        return f"reaches {most:g}, not at most 1; reciprocals go under attenuation_correction"
    return f"falls to {1 / most:g}, not at least 1; reciprocals go under attenuation_factors"


def _background(
    terms: dict[str, Sinogram],
    layout: Layout,
    factors: np.ndarray,
    listed: TofList | None,
    doubts: list[str],
) -> tuple[np.ndarray, TofCounts | None]:
    """The background summed over TOF bins, and the TOF list with each entry's own."""
    total = None
    each = np.zeros(0 if listed is None else len(listed.line), np.float32)
    for key in (key for key in _BACKGROUNDS if key in terms):
        term = _smoothed(terms[key], factors) if key == "delayeds" else terms[key]
        if listed is None:
            values = term.block()
        else:
            values, sampled = listed.sample(term, layout)
            each += sampled * factors.reshape(-1)[listed.line] if key == "additive" else sampled
            if term.tof_bins == 1 and term.files and key not in ("randoms", "delayeds"):
                doubts.append(f"{key} has no TOF axis, and is spread evenly over the TOF bins")
        if key == "additive":
            values *= factors
        total = values if total is None else np.add(total, values, out=total)
    if total is None:
        total = np.zeros(layout.shape, np.float32)
    return total, None if listed is None else TofCounts(listed.bins(layout), listed.counts, each)


def _smoothed(delayeds: Sinogram, factors: np.ndarray) -> Sinogram:
    return Sinogram(delayeds.name, lambda _: smooth_delayeds(delayeds.summed(), factors > 0))
