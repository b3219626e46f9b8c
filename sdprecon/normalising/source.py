"""What the known source sends along each line: its attenuated activity, and its scatter."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdprecon.config.document import Document, read_yaml
from sdprecon.config.known_source import UniformSource
from sdprecon.corrections.attenuation import WATER_PER_MM, in_scanner, survival
from sdprecon.corrections.detector.exposure import Exposure, ListExposure, SinogramExposure
from sdprecon.corrections.detector.incidence import scatter_over_trues
from sdprecon.corrections.scatter.estimate import physical_scatter
from sdprecon.datasets.dataset import Dataset
from sdprecon.datasets.description import is_yaml
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import read_image
from sdprecon.formats.yaml_syntax import parse
from sdprecon.geometry.image import Image
from sdprecon.model.listmode.detection import Detection
from sdprecon.projection.listmode.cells import CellIndexer
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import RayProjector
from sdprecon.projection.projector import make_projector
from sdprecon.projection.psf import Psf
from sdprecon.system.paths import resolve_path

_GRAZING = 0.2  # of the mean line integral; the model of a line that only grazes the source is poor


class KnownSource(NamedTuple):
    """The `decays` per ml of the whole scan, and the attenuation `mu` in 1/mm if there is any."""

    decays: Image
    mu: Image | None
    branching: float | None = None
    """The branching fraction that turned its Bq into positrons, if one is known."""


def parsed_activity(given: Path | str | dict) -> Path | UniformSource:
    """Give the path of an image, or the uniform source that some keys or a YAML file describe."""
    if isinstance(given, str) and given.lstrip().startswith("{"):
        given = parse(given, "--activity")[0]
    if isinstance(given, dict):
        return Document.from_values(given, "--activity").validate(UniformSource)
    path = resolve_path(given)
    return read_yaml(path).validate(UniformSource) if is_yaml(path) else path


def known_source(
    given: Path | UniformSource, dataset: Dataset, branching: float | None
) -> KnownSource:
    """Give the source in the patient's frame. A map that the scan has is used in any case.

    `branching` is the share of the decays that give a positron, as far as the scan tells it.
    """
    if isinstance(given, Path):
        image = read_image(given, dataset.placement)
        if not (image.data.min() >= 0 and image.data.any()):
            raise InputError(f"{given}: an activity must not be negative, or 0 everywhere")
        factor = {"bq/ml": 1, "kbq/ml": 1e3, "decays/ml/s": 1}.get(image.unit.lower())
        branching = branching if image.unit.lower().endswith("bq/ml") else None
        if factor:
            factor *= branching or 1
            image = replace(image, data=image.data * np.float32(factor * _seconds(dataset, given)))
        return KnownSource(image, dataset.attenuation, branching)
    grid, shares = given.shares()
    affine = dataset.placement.affine(grid)
    volume_ml = shares.sum(dtype=float) * np.prod(grid.voxel_mm) / 1000
    branching = given.branching if "branching" in given.model_fields_set else branching
    decays = given.bq * (branching or 1) * _seconds(dataset, "--activity")
    mu = dataset.attenuation
    if mu is None and given.material == "water":
        mu = Image(shares * np.float32(WATER_PER_MM), affine, "1/mm")
    return KnownSource(Image(shares * np.float32(decays / volume_ml), affine), mu, branching)


def _seconds(dataset: Dataset, name: object) -> float:
    scale = replace(dataset.scale, is_rate=True, half_life_s=dataset.exam.half_life_s)
    if not scale.spans_s:
        raise InputError(f"{name}: an activity in Bq needs the scan's times; give input.duration_s")
    return scale.seconds


def exposure_of(
    dataset: Dataset, source: KnownSource, start: Detection, scatters: bool, threads: int
) -> tuple[Exposure, dict[str, float]]:
    """Give the counts beside the source, with the scatter and the reach of the lines in use."""
    data, placement = dataset.measurement, dataset.placement
    layout, plain = data.layout, replace(data.layout, tof=None)
    with naming("--activity"):
        grid, values = in_scanner(source.decays, layout, placement, [])
    # The crystals blur the source's edge.
    values = Psf(layout, grid, start.crystals.size_mm[0], threads).forward(values)
    integrals = np.maximum(make_projector(layout, grid, threads).forward(values), 0)
    if not integrals.any():
        raise InputError("--activity: no line of the scanner crosses it")
    least = _GRAZING * float(np.mean(integrals, where=integrals > 0.01 * integrals.max()))
    scatter = np.zeros((1, 1, 1), np.float32)
    if source.mu and scatters:
        assert dataset.energy is not None
        found = physical_scatter(
            plain, source.decays, source.mu, placement, dataset.energy, threads
        )
        scatter = found.sinogram(plain, scatter_over_trues(data), threads)
    if "attenuation_factors" in dataset.terms:
        trues = integrals * dataset.terms["attenuation_factors"].block()
    elif source.mu:
        trues = integrals * survival(source.mu, plain, placement, [])
    else:
        trues = integrals
    used, live = integrals > least, dataset.terms["normalisation"].block()
    both = np.add(trues, scatter, out=np.zeros_like(trues), where=used)
    fraction = float((scatter * live).sum(where=used, dtype=float) / (both * live).sum(dtype=float))
    reach_mm = float(np.abs(layout.radial_mm()[used.any(axis=(0, 2))]).max())
    facts = {"scatter_fraction": fraction, "source_radius_mm": reach_mm}
    if data.events is None:
        return SinogramExposure(layout, data, both, threads), facts

    rays = RayProjector(grid, start.crystals.centres, 1, grid.radius_mm()[values.any(axis=2)].max())
    rays.put(values)
    attenuation = in_scanner(source.mu, layout, placement, []) if source.mu else None
    matter, indexer = replace(start, attenuation=attenuation), CellIndexer(layout)
    in_cells = np.broadcast_to(scatter, layout.shape).ravel()

    def along(lines: Lines) -> np.ndarray:
        own = rays.integrals(lines, threads)
        return (own * matter.survival(lines, threads) + in_cells[indexer(lines).cells]) * (
            own > least
        )

    return ListExposure(start, data.events, along, threads), facts
