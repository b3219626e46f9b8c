"""Reads a folder that is laid out as for the PETRIC reconstruction challenge."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.datasets.dataset import Dataset, PetricPrior
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.sinogram import ROUNDING
from sdprecon.formats.text import parse_number, read_text
from sdprecon.geometry.image import Image
from sdprecon.system.paths import find_path, resolve_path

PROMPTS = "prompts.hs"
_START, _KAPPA, _REFERENCE = "OSEM_image.hv", "kappa.hv", "PETRIC/reference_image.hv"
_BETA = "penalisation_factor.txt"
DEFAULT_BETA = 1 / 700
EPSILON_PER_MAXIMUM = 1e-3


def petric_keys(folder: Path) -> dict[str, Any]:
    """Give the description of a PETRIC folder. With line integrals in x voxels, its model is

    mean = mult_factors x (line integrals + additive_term).
    """
    terms = {"counts": PROMPTS, "factors": "mult_factors.hs", "additive": "additive_term.hs"}
    exam = {"corrections": ["attenuation", "normalisation", "randoms", "scatter"]}
    return {"input": terms | {"exam": exam}, "petric": folder}


def petric_companions(folder: Path) -> list[Path]:
    """List the headers and the text file that `with_petric_images` would find in the folder."""
    found = (find_path(name, folder) for name in (_START, _KAPPA, _REFERENCE, _BETA))
    return [*filter(None, found), *_masks(folder)]


def _masks(folder: Path) -> list[Path]:
    extras = find_path("PETRIC", folder)
    return sorted(extras.glob("[Vv][Oo][Ii]_*.[Hh][Vv]")) if extras else []


def with_petric_images(dataset: Dataset, folder: Path) -> Dataset:
    """Give the dataset on the grid of the folder's OSEM image, which is also the start.

    The prior's weights are kappa.hv. Its beta comes from penalisation_factor.txt, or else is 1/700,
    and its epsilon is 0.001 of the OSEM image's maximum. A reference image and masks are read from
    the subfolder PETRIC if they are there. As in PETRIC, a mask is every voxel that is not 0. All
    the images must lie on one grid.
    """
    start_path, kappa_path = (resolve_path(name, folder) for name in (_START, _KAPPA))
    placement, masks, reference = dataset.placement, _masks(folder), find_path(_REFERENCE, folder)
    paths = [start_path, kappa_path, *masks, *([reference] if reference else [])]
    images = {path: read_image(path, placement) for path in paths}
    start, kappa = (_not_negative(path, images[path]) for path in (start_path, kappa_path))
    for path, image in images.items():
        if not image.lies_on(start.data.shape, start.affine):
            raise InputError(f"{path}: its grid is not that of {start_path.name}")
    files = [file for path in paths for file in image_files(path)]

    beta = DEFAULT_BETA
    if beta_path := find_path(_BETA, folder):
        files.append(beta_path)
        with naming(beta_path):
            beta = parse_number(read_text(beta_path).strip())
            if beta < 0:
                raise InputError(f"must not be negative, and is {beta:g}")

    return replace(
        dataset,
        grid=start.grid(placement),
        start=start,
        kappa=kappa,
        reference=images[reference] if reference else None,
        rois={path.stem[len("VOI_") :]: _mask(images[path]) for path in masks},
        petric=PetricPrior(beta, EPSILON_PER_MAXIMUM * float(start.data.max())),
        files=(*dataset.files, *files),
    )


def _not_negative(path: Path, image: Image) -> Image:
    """The image with 0 where rounding has left it below. Any larger negative value is refused."""
    values = image.data
    if values.min() < -ROUNDING * values.max():
        voxel = tuple(map(int, np.unravel_index(values.argmin(), values.shape)))
        raise InputError(
            f"{path}: voxel {voxel} (x, y, z, counted from 0) is {values.min():g}; values must "
            "not be negative"
        )
    if not values.any():
        raise InputError(f"{path}: holds only zeros")
    return replace(image, data=np.where(values < 0, np.float32(0), values))


def _mask(image: Image) -> Image:
    return replace(image, data=(image.data != 0).astype(np.float32))
