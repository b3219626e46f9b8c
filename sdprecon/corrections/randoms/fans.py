"""Randoms from singles rates, and fan sums from a sinogram. A fan is all bins of one crystal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdprecon.compute.threads import run_ranges
from sdprecon.corrections.randoms.kernels import store_transposed, sum_products
from sdprecon.geometry.detectors import RingPairs, detector_pairs, merged_views, pairs_by_plane
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import SparseSinogram, Values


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

    def live_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of live ring pairs in each path, and of live paths in each plane."""
        pairs, live = np.diff(self.pairs.starts).astype(np.float32), self.weights
        by_plane = np.sum([view.sum(axis=0, dtype=np.float32) for view in live], axis=0)
        return np.array([np.einsum("bp,p->b", view, pairs) for view in live]), by_plane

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

    def modelled_sums(self, singles: np.ndarray, scratch: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the `sums` of the `randoms` of these singles, which may overwrite `scratch`."""
        return self.sums(self.randoms(singles, np.asarray(scratch)))

    def sums(self, sinogram: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return each crystal's sum over its fan, and the sum's variance if the bins are Poisson.

        A bin that merges several pairs of crystals is shared equally among them.
        """
        planes = sinogram.shape[2]
        if not isinstance(sinogram, SparseSinogram):
            return self._of_detectors(self._to_detectors @ sinogram.reshape(-1, planes))
        from scipy.sparse import csr_array

        size = sinogram.size // planes, planes
        listed = csr_array((sinogram.values, np.divmod(sinogram.lines, planes)), size)
        return self._of_detectors((self._to_detectors @ listed).toarray())

    def _of_detectors(self, by_detector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Share out the (2 x detectors, planes) sums over the lines that begin or end at each."""
        halves = by_detector.astype(float).reshape(2, self.shape[0], -1)
        both, shares = np.concatenate(halves, axis=1).T, self._to_rings
        mashing = len(self._merged) / len(self.weights)
        return (shares @ both).T, (shares.power(2) @ both).T / mashing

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
