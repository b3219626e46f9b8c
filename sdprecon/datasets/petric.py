"""Reads a folder that is laid out as for the PETRIC reconstruction challenge."""

from dataclasses import replace
from pathlib import Path

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.datasets.dataset import Dataset, PetricPrior
from sdprecon.datasets.terms.assembly import dataset_from
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.interfile.layout import read_sinogram_header
from sdprecon.formats.text import parse_number, read_text
from sdprecon.system.paths import find_path, resolve_path

PROMPTS = "prompts.hs"
DEFAULT_BETA = 1 / 700
EPSILON_PER_MAXIMUM = 1e-3


def read_petric(folder: Path) -> Dataset:
    """Read a PETRIC folder as a dataset on the grid of its OSEM image, which is also the start.

    The model of the prompts, with line integrals in units of the x voxel size, is

        mean = mult_factors x (line integrals + additive_term).

    The prior's weights are kappa.hv. Its beta comes from penalisation_factor.txt, or else is 1/700,
    and its epsilon is 0.001 of the OSEM image's maximum. A reference image and masks are read from
    the subfolder PETRIC if they are there. All the images must lie on one grid.
    """
    names = PROMPTS, "mult_factors.hs", "additive_term.hs", "OSEM_image.hv", "kappa.hv"
    prompts, factors, additive, start_path, kappa_path = (resolve_path(n, folder) for n in names)
    placement = read_sinogram_header(prompts).placement

    extras = find_path("PETRIC", folder)
    masks = sorted(extras.glob("[Vv][Oo][Ii]_*.[Hh][Vv]")) if extras else []
    reference = find_path("PETRIC/reference_image.hv", folder)
    paths = [start_path, kappa_path, *masks, *([reference] if reference else [])]
    images = {path: read_image(path, placement) for path in paths}
    start = images[start_path]
    for path, image in images.items():
        if not image.lies_on(start.data.shape, start.affine):
            raise InputError(f"{path}: its grid is not that of {start_path.name}")
        if path in (start_path, kappa_path) and (image.data.min() < 0 or not image.data.any()):
            raise InputError(f"{path}: has negative values, or only zeros")
    files = [file for path in paths for file in image_files(path)]

    beta = DEFAULT_BETA
    if beta_path := find_path("penalisation_factor.txt", folder):
        files.append(beta_path)
        with naming(beta_path):
            beta = parse_number(read_text(beta_path).strip())
            if beta < 0:
                raise InputError(f"must not be negative, and is {beta:g}")

    sinograms = MeasuredInput(
        counts=ArraySource(file=prompts),
        factors=ArraySource(file=factors),
        additive=ArraySource(file=additive),
    )
    dataset = dataset_from(None, None, sinograms)
    return replace(
        dataset,
        grid=start.grid(placement),
        start=start,
        kappa=images[kappa_path],
        reference=images[reference] if reference else None,
        rois={path.stem[len("VOI_") :]: images[path] for path in masks},
        petric=PetricPrior(beta, EPSILON_PER_MAXIMUM * float(start.data.max())),
        files=(*dataset.files, *files),
    )
