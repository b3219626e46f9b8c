"""The relative difference prior (RDP) of Nuyts et al. (2002).

It penalises the squared difference of neighbouring voxels, divided by the local activity. A larger
gamma preserves edges more.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdprecon.compute.padded import Padded
from sdprecon.compute.simd import LANES, round_up
from sdprecon.compute.threads import run_ranges
from sdprecon.geometry.grid import Grid
from sdprecon.model import prior_kernels as kernels

Convention = Literal["paper", "stir"]

_LEAST_EPSILON = 1e-30  # so that two zeros give 0 / tiny, not 0 / 0
_NOTHING = np.zeros(0, np.float32)


@dataclass(frozen=True, eq=False)
class PriorSettings:
    """The parameters of the relative difference prior, apart from its strength beta.

        R(f) = sum_j sum_k w_jk kappa_j kappa_k d^2 / (f_j + f_k + gamma |d| + epsilon)

    d is f_j - f_k, and k runs over the 8 (2D) or 26 (3D) neighbours of j, so each pair counts
    twice. `epsilon` has the image's unit. `kappa` is an (x, y, z) image of weights, and None means
    1.

    The `paper` convention has w = 1, and `stir` has w = (x voxel size / distance) / 2. The same
    beta therefore smooths by different amounts in the two.
    """

    gamma: float = 2.0
    epsilon: float = 0.0
    convention: Convention = "paper"
    kappa: np.ndarray | None = None


class RelativeDifferencePrior:
    """Computes the value, gradient and Hessian diagonal of the R that `PriorSettings` defines.

    Images have the grid's shape, and must not be negative. Beta is not included. Derivatives are
    skipped for most voxels outside the boolean `support`, so use them only inside it. `weights`
    holds the w of each neighbour.
    """

    def __init__(
        self, grid: Grid, settings: PriorSettings, support: np.ndarray, threads: int = 1
    ) -> None:
        self.settings, self._threads = settings, threads
        nx, ny, nz = grid.shape
        # In 2D the y axis takes z's place as the vector lane.
        self._shape = planes, runs, length = (nx, ny, nz) if nz > 1 else (1, nx, ny)
        voxel_mm = np.array(grid.voxel_mm if nz > 1 else (0, *grid.voxel_mm[:2]))
        run_stride = round_up(length + 1)
        strides = ((runs + 1) * run_stride, run_stride, 1)
        border = (strides[0] if planes > 1 else 0) + 2 * run_stride
        steps = border, strides[0], strides[1]
        size = planes * strides[0] + 2 * border
        self._image = Padded(self._shape, steps, size, threads)
        kappa = Padded(self._shape, steps, size, threads)
        kappa.put(np.ones(grid.shape) if settings.kappa is None else settings.kappa)

        moves = np.array([m for m in itertools.product((-1, 0, 1), repeat=3) if any(m)])
        moves = moves[np.all(np.abs(moves) < self._shape, axis=1)]
        distances = np.linalg.norm(moves * voxel_mm, axis=1)
        stir = settings.convention == "stir"
        self.weights = grid.voxel_mm[0] / distances / 2 if stir else np.ones(len(moves))
        self._pairs = kernels.Neighbours(
            self._image.flat, kappa.flat, steps, moves @ strides, self.weights.astype(np.float32),
            float(settings.gamma), float(max(settings.epsilon, _LEAST_EPSILON)),
            settings.kappa is None and not stir,
        )  # fmt: skip

        inside = support.reshape(self._shape)
        stops = (length - inside[..., ::-1].argmax(axis=2)) * inside.any(axis=2)
        self._support_spans = np.stack([inside.argmax(axis=2) // LANES * LANES, stops], axis=2)
        self._all_spans = np.tile([0, length], (planes, runs, 1))

    def value(self, image: np.ndarray) -> float:
        """Return R(image), summed over the whole grid."""
        terms = np.zeros(image.shape, np.float32)
        self._add(terms, image, kernels.VALUE, 1, self._all_spans)
        return float(terms.sum(dtype=np.float64))

    def add_gradient(
        self, out: np.ndarray, image: np.ndarray, scale: float, stiffness: np.ndarray = _NOTHING
    ) -> None:
        """Add scale x the gradient of R to `out`, which must be C-ordered float32.

        The term of each pair of neighbours in the gradient is their difference d times a positive
        stiffness, as for a spring. If the image `stiffness` is given, it is overwritten with each
        voxel's sum of those, times |scale|. Unlike the Hessian's diagonal, this measure of
        curvature does not vanish at edges in the image.
        """
        self._add(out, image, kernels.GRADIENT, 2 * scale, self._support_spans, stiffness)

    def hessian_diagonal(self, image: np.ndarray) -> np.ndarray:
        """Return the second derivative of R by each voxel's own value, as an image."""
        out = np.zeros(image.shape, np.float32)
        self._add(out, image, kernels.HESSIAN, 2, self._support_spans)
        return out

    def _add(
        self,
        out: np.ndarray,
        image: np.ndarray,
        what: int,
        scale: float,
        spans: np.ndarray,
        stiffness: np.ndarray = _NOTHING,
    ) -> None:
        self._image.put(image)
        arguments = out.reshape(self._shape), stiffness.ravel(), self._pairs, spans, float(scale)
        run_ranges(
            self._threads,
            self._shape[0],
            lambda start, stop: kernels.add_pair_sums(*arguments, what, start, stop),
            self._shape[1] * self._shape[2],
        )
