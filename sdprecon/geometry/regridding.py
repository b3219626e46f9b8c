"""Bringing a user's image onto the grid that it is needed on."""

import logging

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.image import Image

_log = logging.getLogger(__name__)


def on_grid(image: Image, shape: tuple[int, ...], affine: np.ndarray, what: object) -> np.ndarray:
    """An image's values on another grid, by their affines. Resampling is announced."""
    values = image.resampled(shape, affine).data
    if not image.lies_on(shape, affine):
        if image.data.any() and not values.any():
            raise InputError(f"{what}: by its affine it lies outside the reconstruction's grid")
        _log.warning(f"{what} is on another grid, and was resampled by its affine")
    return values
