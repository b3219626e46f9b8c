"""Kernels that copy between plain images and the padded buffers that other kernels work in.

A "box" is the part of a flat padded buffer that holds the image. Its place is given by `steps`,
which are (origin, plane stride, column stride) in elements; see `padded.Padded`.
"""

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, NATIVE, fill, load, store, store_first, transpose_native


@helper
def copy(target: np.ndarray, to: int, source: np.ndarray, at: int, count: int) -> None:
    """Copy `source[at : at + count]` to `target[to : to + count]`; both are flat float32."""
    if count < LANES:
        for n in range(count):
            target[to + n] = source[at + n]
        return
    for n in range(0, count - LANES, LANES):
        store(target, to + n, load(source, at + n))
    store(target, to + count - LANES, load(source, at + count - LANES))


@kernel
def copy_box(
    target: np.ndarray, steps: tuple[int, int, int], image: np.ndarray, start: int, stop: int
) -> None:
    """Copy the planes `image[start:stop]` of a plain 3D image into the box in `target`."""
    for i in range(start, stop):
        for j in range(image.shape[1]):
            copy(target, steps[0] + i * steps[1] + j * steps[2], image[i, j], 0, image.shape[2])


@kernel
def drain_boxes(
    image: np.ndarray, buffers: np.ndarray, steps: tuple[int, int, int], start: int, stop: int
) -> None:
    """Overwrite `image[start:stop]` with the sum of the boxes in the rows of `buffers`.

    The planes that were summed are set to zero in `buffers`, ready for the next use.
    """
    _, ny, nz = image.shape
    for i in range(start, stop):
        for j in range(ny):
            for k in range(0, nz, LANES):
                summed = fill(0)
                for n in range(len(buffers)):
                    at = n * buffers.shape[1] + steps[0] + i * steps[1] + j * steps[2] + k
                    summed += load(buffers, at)
                    store(buffers, at, fill(0))
                store_first(image, (i * ny + j) * nz + k, nz - k, summed)


@kernel
def transpose_views(target: np.ndarray, first: int, source: np.ndarray) -> None:
    """Copy `source[view, plane, bin]` to `target[view, bin, first + plane]`. Both are float32."""
    views, planes, bins = source.shape
    for view in range(views):
        if min(planes, bins) < NATIVE:
            for b in range(bins):
                for plane in range(planes):
                    target[view, b, first + plane] = source[view, plane, b]
            continue
        # The last square of each row and column overlaps the one before it.
        for row in range(0, bins, NATIVE):
            for column in range(0, planes, NATIVE):
                b, plane = min(row, bins - NATIVE), min(column, planes - NATIVE)
                to = (view * bins + b) * target.shape[2] + first + plane
                at = (view * planes + plane) * bins + b
                transpose_native(target, to, target.shape[2], source, at, bins)
