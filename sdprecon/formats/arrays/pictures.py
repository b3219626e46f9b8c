"""Opens the values in TIFF and greyscale PNG files as arrays."""

import logging
import math
import warnings
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError, import_extra
from sdprecon.formats.arrays.stored import StoredArray, loaded
from sdprecon.formats.nifti import MAX_DEFLATE_RATIO

_COLOUR = "is a colour picture, which has lost the values; save them as greyscale TIFF or as .npy"
_log = logging.getLogger(__name__)


def open_tiff(path: Path) -> StoredArray:
    """Open a TIFF file as (rows, columns), or a stack of equal pages as (pages, rows, columns)."""
    tifffile = import_extra("tifffile", "tiff", path)
    with tifffile.TiffFile(path) as file:
        series = file.series
        if len({(part.shape, part.dtype) for part in series}) != 1:
            raise InputError(f"{path}: holds no pages, or pages of different sizes or types")
        # tifffile itself stores three or four planes of numbers as if they were colours.
        if "S" in series[0].axes and series[0].dtype == np.uint8:
            raise InputError(f"{path}: {_COLOUR}")
        # Pages that were appended one by one are each a series of their own.
        shape = (len(series), *series[0].shape) if len(series) > 1 else tuple(series[0].shape)
    if math.prod(shape) > 64 * MAX_DEFLATE_RATIO * path.stat().st_size:
        raise InputError(f"{path}: is too small to hold an array of shape {shape}")

    def load() -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            return np.stack([part.asarray() for part in file.series]).reshape(shape)

    return loaded(path, shape, load)


def open_png(path: Path) -> StoredArray:
    """Open a greyscale PNG file as (rows, columns)."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG"]) as picture:
            mode, shape = picture.mode, (picture.height, picture.width)
    if mode not in ("1", "L", "I", "I;16"):
        raise InputError(f"{path}: {_COLOUR}")

    def load() -> np.ndarray:
        with Image.open(path, formats=["PNG"]) as picture:
            values = np.array(picture)
        if values.max() == (255 if mode == "L" else 65535):
            _log.warning("%s reaches full white, so its values may be rescaled or cut off", path)
        return values

    return loaded(path, shape, load)
