"""Copies between plain images and the padded buffers that kernels work in."""

import numpy as np

from sdprecon.compute.jit import helper, kernel
from sdprecon.compute.simd import LANES, fill, load, store, store_first


@helper
def copy(target: np.ndarray, to: int, source: np.ndarray, at: int, count: int) -> None:
    """Copy `count` values between flat arrays."""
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
    """Copy planes of a plain image to a box; `steps` are (origin, plane stride, column stride)."""
    for i in range(start, stop):
        for j in range(image.shape[1]):
            copy(target, steps[0] + i * steps[1] + j * steps[2], image[i, j], 0, image.shape[2])


@kernel
def drain_boxes(
    image: np.ndarray, buffers: np.ndarray, steps: tuple[int, int, int], start: int, stop: int
) -> None:
    """Sum the boxes in the rows of `buffers` into planes of a plain image, and leave them zero."""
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
