"""Randoms whose sums follow from the singles by a few small products, without any sinogram.

That holds where no views are merged, and a bin is dead only with its whole path or its whole plane,
as at a scanner's gaps. Products are by `einsum`, since BLAS's depend on its number of threads.
"""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from sdprecon.compute.copy_kernels import transpose_views
from sdprecon.compute.threads import run_pieces
from sdprecon.corrections.randoms.fans import Fans
from sdprecon.corrections.randoms.kernels import sum_at_lines, sum_products
from sdprecon.model.lazy import LazySinogram, Values


@dataclass(frozen=True, eq=False, kw_only=True)
class SeparableFans(Fans):
    """Fans whose weights are the product of `live_paths` (views, bins) and `live_planes`."""

    live_paths: np.ndarray
    live_planes: np.ndarray

    @classmethod
    def like(cls, fans: Fans) -> Self | None:
        """Return the same fans, if they are separable."""
        live = fans.weights
        if len(live) != fans.ends.shape[1]:
            return None
        paths, planes = live.any(axis=2), live.any(axis=(0, 1))
        if np.count_nonzero(live) != paths.sum() * planes.sum():
            return None
        return cls(
            fans.shape, fans.ends, fans.pairs, live, fans.threads,
            live_paths=paths, live_planes=planes,
        )  # fmt: skip

    def live_sums(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.diff(self.pairs.starts)[self.live_planes].sum()
        return self.live_paths * np.float32(pairs), self.live_planes * np.float32(
            self.live_paths.sum()
        )

    def modelled_sums(self, singles: np.ndarray, scratch: Values) -> tuple[np.ndarray, np.ndarray]:
        joined = joined_detectors(self.ends, self.live_paths, len(singles))
        own, of_firsts, of_seconds = (
            np.ascontiguousarray(each, np.float32)[:, None]
            for each in (
                singles.T,
                np.einsum("de,er->dr", joined, singles).T,
                np.einsum("de,dr->er", joined, singles).T,
            )
        )
        by_plane = np.empty((2, len(self.live_planes), len(singles)), np.float32)
        sum_products(by_plane[0], own, of_firsts, self.pairs)
        sum_products(by_plane[1], of_seconds, own, self.pairs)
        return self._of_detectors(by_plane.swapaxes(1, 2) * self.live_planes)


class SinglesRandoms(LazySinogram):
    """The randoms of some (detectors, rings) singles, times a factor for each path and plane."""

    def __init__(self, fans: SeparableFans, singles: np.ndarray) -> None:
        views, bins, planes = fans.weights.shape
        super().__init__((views, bins, planes))
        self._ends, self._pairs, self._singles = fans.ends, fans.pairs, singles.astype(np.float32)
        self._by_ring = np.ascontiguousarray(self._singles.T)
        self._by_path = fans.live_paths.astype(np.float32)
        self._by_plane = fans.live_planes.astype(np.float32)

    def scaled(self, by_path: np.ndarray, by_plane: np.ndarray) -> Self:
        """Give these randoms times more factors, which broadcast to (views, bins) and (planes,)."""
        other = copy.copy(self)
        other._by_path = (self._by_path * by_path).astype(np.float32)
        other._by_plane = (self._by_plane * by_plane).astype(np.float32)
        return other

    def margins(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the sums over the planes, (views, bins), and over the views and bins, (planes,)."""
        singles, (first, second, starts) = self._singles.astype(float), self._pairs
        rings = np.zeros((singles.shape[1],) * 2)
        rings[first, second] = self._by_plane.repeat(np.diff(starts))
        detectors = np.einsum("ds,es->de", np.einsum("dr,rs->ds", singles, rings), singles)
        joined = joined_detectors(self._ends, self._by_path, len(singles))
        rings = np.einsum("dr,ds->rs", singles, np.einsum("de,es->ds", joined, singles))
        by_plane = np.add.reduceat(rings[first, second], starts[:-1])
        return detectors[*self._ends] * self._by_path, by_plane * self._by_plane

    def view(self, view: int) -> np.ndarray:
        return self._write(view, np.empty((1, *self.shape[1:]), np.float32))[0]

    def _write(self, view: int, out: np.ndarray) -> np.ndarray:
        sums = np.empty((1, self.shape[2], self.shape[1]), np.float32)
        one, other = (self._by_ring.take(end[view : view + 1], axis=1) for end in self._ends)
        one *= self._by_path[view]
        sum_products(sums[0], one, other, self._pairs)
        transpose_views(out, 0, sums)
        return np.multiply(out, self._by_plane, out=out)

    def into(self, out: np.ndarray, threads: int) -> np.ndarray:
        """Write all views to a sinogram, and return it."""
        run_pieces(threads, len(self), lambda view: self._write(view, out[view : view + 1]))
        return out

    def at(self, lines: np.ndarray) -> np.ndarray:
        paths, planes = np.divmod(lines.astype(np.int64), self.shape[2])
        sums, ends = np.empty(len(lines), np.float32), self._ends.reshape(2, -1)
        sum_at_lines(sums, ends[0, paths], ends[1, paths], planes, self._singles, self._pairs)
        return sums * self._by_path.ravel()[paths] * self._by_plane[planes]

    def total(self) -> float:
        return float(self.margins()[1].sum())

    def parts(self) -> list[np.ndarray]:
        return [self._singles, self._by_path, self._by_plane]


def joined_detectors(ends: np.ndarray, by_path: np.ndarray, detectors: int) -> np.ndarray:
    """Return the (detectors, detectors) matrix of the value of the path between each two."""
    places = (ends[0] * detectors + ends[1]).ravel()
    return np.bincount(places, by_path.ravel(), detectors**2).reshape(detectors, detectors)
