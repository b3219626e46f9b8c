"""Bringing a user's image onto the grid that it is needed on."""

import logging

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.image import Image

_log = logging.getLogger(__name__)


def on_grid(image: Image, shape: tuple[int, ...], affine: np.ndarray, what: object) -> np.ndarray:
    """Return an image's values on the grid of `shape` and `affine`, placed by the two affines.

    A warning is logged if the image had to be resampled, and `InputError` is raised if none of its
    non-zero values reach the grid. `what` names the image in those messages.
    """
    values = image.resampled(shape, affine).data
    if not image.lies_on(shape, affine):
        if image.data.any() and not values.any():
            raise InputError(f"{what}: by its affine it lies outside the reconstruction's grid")
        _log.warning(f"{what} is on another grid, and was resampled by its affine")
    return values
