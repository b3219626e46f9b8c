"""Single-scatter simulation (Watson 2000), with time of flight (Watson 2007).

For detectors A and B, the scatter is a sum over points S of volume V:

    V mu(S) p(angle) w(angle) x cos(a) cos(b) / (|SA|^2 |SB|^2) x |AB|^2 / (cos(a0) cos(b0))
      x [integral over SA of the activity x exp(-integral over SA of mu - k x that over SB)
         + the same with A and B swapped].

p, w and k are `compton.per_steradian`, `acceptance` and `attenuation_ratio`. The rays meet the
detectors at the angles a and b to their normals, and the line AB at a0 and b0. The last factor of
the first row divides by the line's own solid angle. So the result has the unit of a line integral,
activity x mm, and a bin's efficiency turns it into counts as it does for unscattered photons.
"""

import math

import numpy as np

from sdprecon.compute.simd import LANES, aligned_zeros, round_up
from sdprecon.compute.threads import run_pieces
from sdprecon.corrections.attenuation import WATER_PER_MM
from sdprecon.corrections.scatter import compton, kernels
from sdprecon.corrections.scatter.matrices import along
from sdprecon.corrections.scatter.nodes import Nodes
from sdprecon.corrections.scatter.volumes import coarse_grid
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.projection.tof_response import bin_centres_mm, bin_weight

_POINTS = 600
_POINTS_AT_ONCE, _POINTS_PER_PIECE = 64, 8
_AIR_PER_MM = 0.04 * WATER_PER_MM
_ANGLES_PER_UNIT = 2048
_NEGLIGIBLE = 1e-3  # of the weight of a photon that goes straight on


class SingleScatter:
    """Simulates the scatter of one attenuation map, on the lines of `Nodes`.

    `mu` is in 1/mm. It and every activity lie on `coarse_grid`. The results do not depend on the
    number of threads.
    """

    def __init__(self, layout: Layout, mu: np.ndarray, energy: Energy, threads: int) -> None:
        self.nodes, self._grid = Nodes(layout), coarse_grid(layout)
        self._mu, self._threads = mu, threads
        self._angles = _angle_tables(energy)
        self._points = _scatter_points(mu, self._grid)

    def parts(
        self, activity: np.ndarray, half_length_mm: float = math.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the scatter from three parts of the activity, and how much matter it crossed.

        The parts lie at z below -`half_length_mm`, between the two limits, and above. The first
        array is (*nodes.shape, 3). The second is (*nodes.shape, 1), and holds the mean integral
        of `mu` along the two photons' paths.
        """
        sides = self._simulate(self._body(activity, half_length_mm), LANES, LANES, has_tof=False)
        scatter, weighted = sides[..., 0, :3], sides[..., 1, :3]
        total = np.maximum(scatter.sum(axis=3, keepdims=True), np.finfo(np.float32).tiny)
        return scatter, weighted.sum(axis=3, keepdims=True) / total

    def by_tof_bin(self, activity: np.ndarray) -> np.ndarray:
        """Return the scatter in each TOF bin of the layout, with shape (*nodes.shape, TOF bins).

        An event appears at the t that its two photons' whole paths give, so not where it scattered.
        That is a time difference, so it is what bins `along_line` measure; others take it as it is.
        """
        scanner, tof = self.nodes.layout.scanner, self.nodes.layout.tof
        assert tof is not None
        body = self._body(activity, math.inf)
        channels = round_up(math.hypot(*body.values.shape[:3] * body.voxel) / body.step + 1)
        # Two rays' lengths differ by at most twice their point's distance from the axis, plus the
        # distance between their rings.
        farthest = np.hypot(*self._points[:, :2].T).max(initial=0)
        middle = math.ceil((farthest + scanner.rings * scanner.ring_pitch_mm / 2) / body.step) + 1
        sides = self._simulate(body, channels, channels + 2 * middle, has_tof=True)
        t_mm = (np.arange(sides.shape[-1]) - middle + 0.5) * body.step
        # A channel is as wide as a step, which matters where the timing is finer than that.
        within = (np.arange(4) - 1.5)[:, None, None] * body.step / 4
        response = bin_weight(bin_centres_mm(tof)[:, None] - t_mm + within, tof).mean(axis=0)
        both = np.concatenate([response, response[::-1]], axis=1)
        return along(both, sides.reshape(*self.nodes.shape, -1), 3)

    def _body(self, activity: np.ndarray, half_length_mm: float) -> kernels.Body:
        """The object, cut to the box that holds it."""
        held = (self._mu > _AIR_PER_MM) | (activity > 0)
        found = np.argwhere(held) if held.any() else np.zeros((1, 3), int)
        box = tuple(map(slice, found.min(axis=0), found.max(axis=0) + 1, strict=True))
        values = np.stack([self._mu[box], activity[box]], axis=-1, dtype=np.float32)
        voxel = np.array(self._grid.voxel_mm)
        first = self._grid.first_mm() + (found.min(axis=0) - 1) * voxel
        padded = np.ascontiguousarray(np.pad(values, [(1, 1)] * 3 + [(0, 0)]))
        return kernels.Body(padded, first, voxel, float(voxel[0]), float(half_length_mm))

    def _simulate(self, body: kernels.Body, channels: int, width: int, has_tof: bool) -> np.ndarray:
        """What `join_rays` gives for all lines and points: (*nodes.shape, 2, width)."""
        detectors, ends = self.nodes.detectors_mm(), self.nodes.ends()
        by_view = ends.reshape(len(ends), -1, 2).astype(np.uint32)
        out = _zeros(*by_view.shape, width)
        rays = kernels.Rays(
            _zeros(_POINTS_AT_ONCE, len(detectors), kernels.RAY_VALUES),
            _zeros(_POINTS_AT_ONCE, len(detectors), channels),
            has_tof,
        )

        def add(points: np.ndarray) -> None:
            def trace(piece: int) -> None:
                start = piece * _POINTS_PER_PIECE
                stop = min(start + _POINTS_PER_PIECE, len(points))
                kernels.trace_rays(rays, body, points, detectors, start, stop)

            def join(view: int) -> None:
                kernels.join_rays(out[view], rays, len(points), by_view[view], self._angles)

            run_pieces(self._threads, math.ceil(len(points) / _POINTS_PER_PIECE), trace)
            run_pieces(self._threads, len(out), join)

        for start in range(0, len(self._points), _POINTS_AT_ONCE):
            add(self._points[start : start + _POINTS_AT_ONCE])
        chord = detectors[ends[..., 0]] - detectors[ends[..., 1]]
        squared, across = (chord**2).sum(axis=-1), (chord[..., :2] ** 2).sum(axis=-1)
        cosines = across**2 / (4 * self.nodes.layout.scanner.radius_mm**2 * squared)
        sides = out.reshape(*self.nodes.shape, 2, width)
        sides *= (squared / cosines).astype(np.float32)[..., None, None]
        return sides


def _zeros(*shape: int) -> np.ndarray:
    return aligned_zeros(math.prod(shape)).reshape(shape)


def _angle_tables(energy: Energy) -> kernels.Angles:
    cosine = 1 - np.arange(2 * _ANGLES_PER_UNIT + 1) / _ANGLES_PER_UNIT
    weight = compton.per_steradian(cosine) * compton.acceptance(cosine, energy)
    kept = np.flatnonzero(weight > _NEGLIGIBLE * weight[0])[-1] + 2
    excess = compton.attenuation_ratio(cosine) - 1
    return kernels.Angles(
        weight[:kept].astype(np.float32),
        excess[:kept].astype(np.float32),
        np.float32(_ANGLES_PER_UNIT),
    )


def _scatter_points(mu: np.ndarray, grid: Grid) -> np.ndarray:
    """Rows of (x, y, z, attenuation x volume): the centres of mass of the object's small cubes."""
    voxels = np.argwhere(mu > _AIR_PER_MM)
    if not len(voxels):
        return np.zeros((0, 4))
    volume = math.prod(grid.voxel_mm)
    places, masses = grid.first_mm() + voxels * grid.voxel_mm, mu[tuple(voxels.T)] * volume
    side = (len(voxels) * volume / _POINTS) ** (1 / 3)
    cubes = ((places - places.min(axis=0)) / side).astype(int)
    _, cube = np.unique(np.ravel_multi_index(cubes.T, cubes.max(axis=0) + 1), return_inverse=True)
    mass = np.bincount(cube, masses)
    centres = [np.bincount(cube, masses * place) / mass for place in places.T]
    return np.stack([*centres, mass], axis=1)
