"""Opens arrays in any supported format, with one module for each family of formats.

An opened array tells its shape, so that it can be checked before the values are asked for.
"""

from sdprecon.formats.arrays.numpy_files import open_npy
from sdprecon.formats.arrays.opening import (
    array_names,
    is_array_file,
    open_array,
    without_numbering,
)
from sdprecon.formats.arrays.raw import Raw
from sdprecon.formats.arrays.stored import Shape, StoredArray

__all__ = [
    "Raw",
    "Shape",
    "StoredArray",
    "array_names",
    "is_array_file",
    "open_array",
    "open_npy",
    "without_numbering",
]
