"""The data, summed into the large cells of a coarse sinogram, where reconstruction is quick."""

import copy
import math

import numpy as np

from sdprecon.compute.threads import run_pieces
from sdprecon.corrections.scatter.matrices import along, edges, means, over_ring_pairs, overlaps
from sdprecon.corrections.scatter.nodes import Nodes, lower_limit
from sdprecon.corrections.scatter.volumes import coarse_grid, coarse_rings
from sdprecon.geometry.layout import Layout, span_segments
from sdprecon.geometry.scanner import Scanner
from sdprecon.model.lazy import Values, broadcast
from sdprecon.model.measurement import Measurement
from sdprecon.projection.filters import AxisFilter

_LEAST_VIEWS = 32


class Cells:
    """Sums of a measurement over neighbouring views, bins and rings, and over all TOF bins.

    `counts`, `factors`, `efficiencies` and `randoms` are float32 sinograms of the coarse `layout`,
    which keeps the oblique planes. A line that lies across two cells is shared between them.
    """

    def __init__(self, data: Measurement, efficiencies: Values, threads: int) -> None:
        fine, self.nodes = data.layout, Nodes(data.layout)
        self.layout = _coarse_layout(fine)
        merged = fine.views // self.layout.views
        bins, planes = _shares(fine, self.layout)
        self._fine, self._threads = fine, threads
        self._filters = AxisFilter(bins, 1), AxisFilter(planes, 2)
        efficiencies = broadcast(efficiencies, fine.shape)
        sums = self._summed(data.counts, data.factors, efficiencies, data.background)
        self.counts, self.factors, self.efficiencies, self.randoms = sums
        views = self.nodes.to_views().reshape(self.layout.views, merged, -1).mean(axis=1)
        self._from_nodes = (
            views,
            np.einsum("cb,bn->cn", means(bins), self.nodes.to_bins()),
            np.einsum("cp,pn->cn", means(planes), self.nodes.to_planes()),
        )

    def _summed(self, *terms: Values) -> np.ndarray:
        sums = np.empty((len(terms), *self.layout.shape), np.float32)
        merged, (sum_bins, sum_planes) = self._fine.views // self.layout.views, self._filters

        def work(view: int) -> None:
            lines = np.zeros((len(terms), *self._fine.shape[1:]), np.float32)
            for fine_view in range(view * merged, (view + 1) * merged):
                for total, term in zip(lines, terms, strict=True):
                    total += term[fine_view]
            sums[:, view] = sum_planes(sum_bins(lines))

        run_pieces(self._threads, self.layout.views, work)
        return sums

    def of_frame(self, data: Measurement) -> Cells:
        """Give the cells of other counts and randoms, with these factors and efficiencies."""
        frame = copy.copy(self)
        frame.counts, frame.randoms = self._summed(data.counts, data.background)
        return frame

    def expected(self, values: np.ndarray) -> np.ndarray:
        """Turn scatter on the lines of `Nodes` into the expected counts of the cells."""
        values, least = self.nodes.wrapped(values), lower_limit(values)
        for axis, matrix in enumerate(self._from_nodes):
            values = along(matrix, values, axis)
        return np.maximum(values, least) * self.efficiencies


def _coarse_layout(fine: Layout) -> Layout:
    """Evenly spaced bins as wide as the coarse voxels, and every pair of the coarse rings."""
    divisors = (n for n in range(_LEAST_VIEWS, fine.views) if fine.views % n == 0)
    views, radius = next(divisors, fine.views), fine.scanner.radius_mm
    first = math.degrees(fine.angles()[: fine.views // views].mean())
    width = max(coarse_grid(fine).voxel_mm[0], float(fine.spacing_mm().max()))
    reach = min(math.ceil(fine.field_radius_mm() / width - 0.5), math.ceil(radius / width) - 2)
    rings, pitch = coarse_rings(fine)
    widest = max(max(-segment.lowest, segment.highest) for segment in fine.segments)
    difference = min(math.ceil(widest * rings / fine.scanner.rings), rings - 1)
    return Layout(
        Scanner(2 * views, radius, rings, pitch, first),
        views,
        2 * max(reach, 0) + 1,
        span_segments(rings, 1, difference),
        bin_size_mm=width,
        tof=fine.tof,
    )


def _shares(fine: Layout, coarse: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The share of each fine bin in each coarse one, and the same for the planes."""
    bins = overlaps(*(edges(layout.radial_mm(), layout.spacing_mm()) for layout in (coarse, fine)))
    count = coarse.scanner.rings
    rings = [edges((np.arange(n) + 0.5) / n, 1 / n) for n in (fine.scanner.rings, count)]
    pairs = over_ring_pairs(fine, means(overlaps(*rings)))
    planes = pairs[:, over_ring_pairs(coarse, np.eye(count)).argmax(axis=1)]
    return bins / fine.spacing_mm(), planes.T
