"""Randoms from singles rates, and fan sums from a sinogram. A fan is all bins of one crystal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.randoms.kernels import store_transposed, sum_products
from sdprecon.geometry.detectors import RingPairs, detector_pairs, merged_views, pairs_by_plane
from sdprecon.geometry.layout import Layout


@dataclass(frozen=True, eq=False)
class Fans:
    """Which crystals each bin joins. Arrays of crystals have the `shape` (detectors, rings).

    `ends` is (2, unmashed views, bins), and has the two detectors of each line. `weights` is
    (views, bins, planes). It multiplies a bin's randoms, and is 0 in a dead bin.
    """

    shape: tuple[int, int]
    ends: np.ndarray
    pairs: RingPairs
    weights: np.ndarray
    threads: int = 1

    @classmethod
    def of(cls, layout: Layout, live: np.ndarray, threads: int) -> Fans:
        """Return the fans of a layout that `has_own_bins`."""
        scanner, pairs = layout.scanner, pairs_by_plane(layout)
        return cls((scanner.detectors, scanner.rings), detector_pairs(layout), pairs, live, threads)

    def of_one_ring(self, weights: np.ndarray) -> Fans:
        """Return the fans of the sum over all planes, with `weights` of shape (views, bins)."""
        pair = RingPairs(np.array([0]), np.array([0]), np.array([0, 1]))
        return Fans((self.shape[0], 1), self.ends, pair, weights[:, :, None])

    def of_one_detector(self, weights: np.ndarray) -> Fans:
        """Return the fans of the sum over all views and bins, with `weights` of shape (planes,)."""
        return Fans((1, self.shape[1]), np.zeros((2, 1, 1), int), self.pairs, weights[None, None])

    def randoms(self, singles: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill the sinogram `out` with the sum of singles[i] x singles[j] over each bin's pairs."""
        if out.shape != self.weights.shape or singles.shape != self.shape:
            raise ValueError(f"expected singles {self.shape} and a sinogram {self.weights.shape}")
        by_ring = np.ascontiguousarray(singles.T, np.float32)

        def work(start: int, stop: int) -> None:
            scratch = np.empty((out.shape[2], out.shape[1]), np.float32)
            for view in range(start, stop):
                lines = self.ends[:, self._merged == view]
                one, other = (by_ring.take(lines[end], axis=1) for end in (0, 1))
                sum_products(scratch, one, other, self.pairs)
                store_transposed(out[view], scratch, np.ascontiguousarray(self.weights[view]))

        run_ranges(self.threads, len(out), work, out[0].size)
        return out

    def sums(self, sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each crystal's sum over its fan, and the sum's variance if the bins are Poisson.

        A bin that merges several pairs of crystals is shared equally among them.
        """
        planes, mashing = sinogram.shape[2], len(self._merged) / len(sinogram)
        by_detector = (self._to_detectors @ sinogram.reshape(-1, planes)).astype(float)
        by_detector = np.concatenate(by_detector.reshape(2, -1, planes), axis=1).T
        shares = self._to_rings
        return (shares @ by_detector).T, (shares.power(2) @ by_detector).T / mashing

    @cached_property
    def _merged(self) -> np.ndarray:
        return merged_views(self.ends.shape[1], len(self.weights))

    @cached_property
    def _to_detectors(self) -> Any:
        """A sparse (2 x detectors, views x bins) matrix, whose halves are the lines' two ends."""
        from scipy.sparse import csc_array

        end, unmashed, radial = np.indices(self.ends.shape).reshape(3, -1)
        view = self._merged[unmashed]
        shares = (1 / np.bincount(self._merged)[view]).astype(np.float32)
        places = end * self.shape[0] + self.ends.ravel(), view * self.ends.shape[2] + radial
        size = 2 * self.shape[0], self.weights[..., 0].size
        return csc_array((shares, places), size)

    @cached_property
    def _to_rings(self) -> Any:
        """A sparse (rings, 2 x planes) matrix of each ring's share in each end of a plane."""
        from scipy.sparse import csr_array

        sizes = np.tile(np.diff(self.pairs.starts), 2)
        column = np.repeat(np.arange(len(sizes)), sizes)
        ring = np.concatenate([self.pairs.first, self.pairs.second])
        return csr_array((1 / sizes[column], (ring, column)), (self.shape[1], len(sizes)))
