"""Scatter as a small value, from which the expected counts of any bin are interpolated."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sdprecon.compute.simd import kernel_ready
from sdprecon.compute.threads import run_pieces
from sdprecon.corrections.scatter import kernels
from sdprecon.corrections.scatter.matrices import along
from sdprecon.corrections.scatter.nodes import Nodes, lower_limit
from sdprecon.geometry.layout import Layout
from sdprecon.model.lazy import Values, broadcast
from sdprecon.projection.filters import AxisFilter
from sdprecon.projection.tof_bins import TofBins

_EVEN_SHARE = 1e-3  # of a line's scatter, so that no TOF bin has a mean of zero


@dataclass(frozen=True, eq=False)
class Scatter:
    """The scatter of one layout, on the lines of `Nodes`.

    `values` is float32 (views, bins, pairs of rings, TOF bins), with one TOF bin if the layout has
    none. Multiplied by a bin's efficiency it gives counts.

    The other fields describe an estimate. `scale` is the fitted total over the one that the physics
    alone gives, and `fraction` is scatter / (scatter + trues). `doubts` are warnings for the user.
    """

    values: np.ndarray
    rounds: int = 0
    settled: bool = True
    scale: float = 1.0
    fraction: float = 0.0
    doubts: tuple[str, ...] = ()

    def facts(self) -> dict[str, Any]:
        """Return what a run's record says about the estimate, as plain Python values."""
        names = "rounds", "settled", "scale", "fraction"
        return {name: getattr(self, name) for name in names}

    def arrays(self) -> dict[str, np.ndarray]:
        """Return every field as an array, for `numpy.savez`. None needs pickling."""
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Scatter:
        """Rebuild the value from what `arrays` gave."""
        plain = {field.name: arrays[field.name].tolist() for field in fields(cls)[1:]}
        plain["doubts"] = tuple(plain["doubts"])
        return cls(kernel_ready(arrays["values"]), **plain)

    def sinogram(
        self, layout: Layout, efficiencies: Values, threads: int, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the expected counts, summed over TOF bins, as float32 (views, bins, planes).

        `efficiencies` is the data's factors without attenuation, and broadcasts to that shape.
        Each of its views is read before that of any `out` is written.
        """
        nodes = self._nodes(layout)
        totals = nodes.wrapped(self.values.sum(axis=3))
        in_planes = along(nodes.to_planes(), totals, 2)
        to_views, to_bins = nodes.to_views(), AxisFilter(nodes.to_bins(), 1, 1)
        counts = np.empty(layout.shape, np.float32) if out is None else out
        efficiencies = broadcast(efficiencies, layout.shape)
        least = lower_limit(totals)

        def work(view: int) -> None:
            lines = to_bins(along(to_views[view : view + 1], in_planes, 0))[0]
            np.multiply(np.maximum(lines, least, out=lines), efficiencies[view], out=counts[view])

        run_pieces(threads, layout.views, work)
        return counts

    def at(self, bins: TofBins, layout: Layout, sinogram: np.ndarray, threads: int) -> np.ndarray:
        """Return the expected counts in each of the TOF `bins`, as flat float32.

        `sinogram` is what the method of that name gave, or a multiple of it. Each of its lines is
        shared among the line's TOF bins, so all of those together would sum to it.
        """
        bins.check(layout)
        if sinogram.shape != layout.shape:
            raise ValueError(f"expected a sinogram of shape {layout.shape}, not {sinogram.shape}")
        nodes = self._nodes(layout)
        shares = nodes.wrapped(_shares(self.values))
        shares = shares.reshape(*shares.shape[:2], -1)
        to_views, to_bins = nodes.to_views(2), AxisFilter(nodes.to_bins(2), 1, 1)
        planes, out = _mixes(nodes.to_planes(2)), np.empty(len(bins), np.float32)

        def work(view: int) -> None:
            profiles = to_bins(along(to_views[view : view + 1], shares, 0))
            profiles = profiles.reshape(layout.bins, *self.values.shape[2:])
            lines = kernel_ready(sinogram[view])
            kernels.share_among_tof_bins(out, bins.entries, view, lines, profiles, planes)

        run_pieces(threads, layout.views, work)
        return out

    def profiles(self, layout: Layout) -> np.ndarray:
        """Return the TOF profiles of all planes together, as float32 (views, bins, TOF bins).

        Each sums to 1 over the TOF bins. `at` differs in giving each plane its own profile.
        """
        nodes = self._nodes(layout)
        pooled = along(nodes.to_planes(2).mean(axis=0, keepdims=True), self.values, 2)
        shares = nodes.wrapped(np.repeat(_shares(pooled), nodes.rings**2, axis=2))[:, :, 0]
        return along(nodes.to_bins(2), along(nodes.to_views(2), shares, 0), 1)

    def _nodes(self, layout: Layout) -> Nodes:
        nodes = Nodes(layout)
        expected = (*nodes.shape, layout.tof.bins if layout.tof else 1)
        if self.values.shape != expected:
            raise ValueError(f"this layout's scatter has shape {expected}, not {self.values.shape}")
        return nodes


def _shares(values: np.ndarray) -> np.ndarray:
    """Each line's values, scaled to a sum of 1 over the TOF bins."""
    raised = values + _EVEN_SHARE * values.mean(axis=-1, keepdims=True) + 1e-30
    return raised / raised.sum(axis=-1, keepdims=True)


def _mixes(matrix: np.ndarray) -> kernels.Mixes:
    columns = np.argsort(-matrix, axis=1, kind="stable")[:, : np.count_nonzero(matrix, 1).max()]
    weights = np.take_along_axis(matrix, columns, axis=1)
    return kernels.Mixes(columns.astype(np.uint32, order="C"), kernel_ready(weights))
