"""Reads the images that come with a config or a dataset onto the problem's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path

import numpy as np

from sdprecon.config.request import Request
from sdprecon.config.schema import Config
from sdprecon.datasets.dataset import Dataset
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.sinogram import ROUNDING
from sdprecon.geometry.image import Image
from sdprecon.geometry.regridding import on_grid
from sdprecon.model.support import cylinder_support, stir_support
from sdprecon.runs.problem.image_space import ImageSpace

IMAGE_KEYS = "model.support", "prior.kappa", "algorithm.start", "output.reference"


@dataclass(frozen=True, eq=False)
class InputImages:
    """The images that come with a problem, as arrays of the grid's shape (x, y, z).

    `support` marks the voxels in which activity may lie; it and the ROIs are boolean masks. `kappa`
    holds the prior's weight for each voxel, and `start` the image to start from. `reference` is
    what the log's NRMSD is measured against, and `truth` is the true activity. Each of those four
    is None where no image was given, even if one is computed later.
    """

    support: np.ndarray
    kappa: np.ndarray | None
    start: np.ndarray | None
    reference: np.ndarray | None
    truth: np.ndarray | None
    rois: dict[str, np.ndarray]


def read_input_images(
    request: Request, dataset: Dataset, space: ImageSpace, in_memory: Mapping[str, Image]
) -> InputImages:
    """Read and check the given images, and resample them onto the image's grid.

    An image that the config names takes the place of the dataset's own. A word in its place, such
    as "none" or "computed", also sets the dataset's image aside. `in_memory` has the images
    that a caller gave in place of files, by their keys among `IMAGE_KEYS`.
    """
    config, grid = request.config, space.grid

    def read(key: str, default: Image | None, what: str) -> np.ndarray | None:
        setting = attrgetter(key)(config) if key else None
        if key in in_memory:
            default, what = in_memory[key], key
        elif isinstance(setting, Path):
            default, what = read_image(setting, dataset.placement), str(setting)
        elif setting is not None or default is None:
            return None
        return on_grid(default, grid.shape, space.affine, what)

    if (mask := read("model.support", None, "The support")) is not None:
        support = mask > 0.5 * mask.max()
    elif config.model.support == "full":
        support = np.ones(grid.shape, bool)
    elif dataset.petric:
        support = stir_support(grid)
    else:
        support = cylinder_support(dataset.measurement.layout, grid)
    if not support.any():
        raise request.error("model.support", "it holds no voxel that the scanner sees")
    images = InputImages(
        support,
        read("prior.kappa", dataset.kappa, "Kappa"),
        read("algorithm.start", dataset.start, "The start image"),
        read("output.reference", dataset.reference, "The reference"),
        read("", dataset.truth, "The truth"),
        {name: _mask_on(space, roi) for name, roi in dataset.rois.items()},
    )
    if images.kappa is not None and images.kappa.min() < 0:
        if images.kappa.min() < -ROUNDING * images.kappa.max():
            raise request.error("prior.kappa", "the weights must not be negative")
        images = replace(images, kappa=np.maximum(images.kappa, 0))
    if images.start is not None and not (images.start[support] > 0).any():
        raise request.error("algorithm.start", "the image has no positive voxel in the support")
    if images.reference is not None and not images.reference.any():
        raise request.error("output.reference", "the image is zero everywhere")
    return images


def _mask_on(space: ImageSpace, roi: Image) -> np.ndarray:
    if roi.lies_on(space.grid.shape, space.affine):
        return roi.turned_like(space.affine).data > 0.5
    return roi.resampled(space.grid.shape, space.affine).data > 0.5


def given_files(config: Config) -> list[Path]:
    """Return the files of all the images that the config names outside its `input`."""
    named = attrgetter("image.like", *IMAGE_KEYS)(config)
    paths = [path for path in named if isinstance(path, Path)]
    return [file for path in paths for file in image_files(path)]
