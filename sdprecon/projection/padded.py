"""An image inside a border of zeros, so that kernels need no tests at its edges."""

import numpy as np

from sdprecon.projection.copy_kernels import copy_box
from sdprecon.projection.simd import aligned_zeros
from sdprecon.projection.threads import run_ranges


class Padded:
    """Voxel (i, j, k) is `flat[origin + i * plane_stride + j * column_stride + k]`."""

    def __init__(
        self, shape: tuple[int, int, int], steps: tuple[int, int, int], size: int, threads: int = 1
    ) -> None:
        self.shape, self.steps, self.threads = shape, steps, threads
        self.flat = aligned_zeros(size)
        self._plain_steps = (0, shape[1] * shape[2], shape[2])

    def put(self, image: np.ndarray) -> None:
        plain = np.require(image, np.float32, ["C", "W"]).reshape(self.shape).ravel()
        self._copy(self.flat, self.steps, plain, self._plain_steps)

    def take(self) -> np.ndarray:
        image = np.empty(self.shape, np.float32)
        self._copy(image.ravel(), self._plain_steps, self.flat, self.steps)
        return image

    def clear(self) -> None:
        run_ranges(self.threads, self.flat.size, lambda start, stop: self.flat[start:stop].fill(0))

    def _copy(
        self,
        target: np.ndarray,
        target_steps: tuple[int, int, int],
        source: np.ndarray,
        source_steps: tuple[int, int, int],
    ) -> None:
        def work(start: int, stop: int) -> None:
            copy_box(target, target_steps, source, source_steps, self.shape, start, stop)

        run_ranges(self.threads, self.shape[0], work, self._plain_steps[1])
