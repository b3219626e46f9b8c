"""How far the lines through each point of the plane miss it, and the blur that does the same.

A photon that stops at the depth d is recorded at the depth d0 at which the layout's lines end. So
that end moves by d0 - d along the crystal's normal, and the line moves at the decay by the part
of this that lies across it, times the other end's share of its length. The depth has a truncated
exponential distribution, which is shallower for oblique photons.

A blur of the image moves each line by the blur's own part across it. The blur is therefore fitted,
by least squares, to the mean and the variance of the misses in all directions. Points and vectors
of the plane are complex numbers.
"""

from typing import NamedTuple

import numpy as np

from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.projection.parallax.centroid import CentroidDepth
from sdprecon.projection.parallax.outline import Outline, outlines

_NODES = 14  # along a radius; the blur is worked out there, and interpolated
_RISES = 16
_RIDGE = 1e-5  # leaves no blur along a direction that no line crosses


class Spread(NamedTuple):
    """The blur in each (x, y), as vectors in mm.

    A point moves by `shift`, and by a random multiple, of variance 1, of each other vector. That of
    `skewed` follows the sum of the two photons' depths, and those of the two `even` vectors follow
    their difference. In a ring nearly all is in `skewed`, which is radial. `cosine` is that of the
    typical angle at which the photons that blur meet the crystals.
    """

    shift: np.ndarray
    skewed: np.ndarray
    even: tuple[np.ndarray, np.ndarray]
    cosine: float


class _Misses(NamedTuple):
    """The (points, lines) misses, in mm along the unit vectors `across` the lines.

    `one` and `other` are the standard deviations that each end causes, and are positive if a
    shallow photon moves the line along `across`. `cosines` are those at the first end.
    """

    weights: np.ndarray
    across: np.ndarray
    mean: np.ndarray
    one: np.ndarray
    other: np.ndarray
    cosines: np.ndarray


def spread_on(grid: Grid, layout: Layout, depth: CentroidDepth) -> Spread:
    """Give the blur of each column of voxels. There is none far from any line."""
    assert layout.depth is not None
    faces, recorded_mm = outlines(layout), float(layout.depth.mean_mm())
    step_mm = max(float(np.abs(outline.places).max()) for outline in faces) / _NODES
    nodes_mm = step_mm * np.arange(-_NODES, _NODES + 1)
    points = (nodes_mm[:, None] + 1j * nodes_mm).ravel()
    each = [_misses(points, outline, depth, recorded_mm) for outline in faces]
    misses = _Misses(*map(np.hstack, zip(*each, strict=True)))
    weights, across = misses.weights, misses.across

    vector = np.stack([across.real, across.imag], axis=1)
    shift = _fitted(vector, misses.mean, weights)
    skewed = _fitted(vector, (misses.one + misses.other) / np.sqrt(2), weights)
    rest = misses.one**2 + misses.other**2 - np.einsum("pk,pkl->pl", skewed, vector) ** 2
    twice = across**2
    even = _fitted(np.stack([np.ones(twice.shape), twice.real, twice.imag], axis=1), rest, weights)

    # Nodes count by their lines, so those behind the crystals do not pull the blur down.
    along_x, along_y = (_splines((grid.axis_mm(n)[:, None] - nodes_mm) / step_mm) for n in range(2))
    table = np.column_stack([np.ones(len(points)), shift, skewed, even]).T * weights.sum(axis=1)
    table = np.einsum("xi,kij->kxj", along_x, table.reshape(-1, len(nodes_mm), len(nodes_mm)))
    seen, *fields = np.einsum("kxj,yj->kxy", table, along_y)
    sx, sy, ax, ay, mean, cos, sin = np.array(fields) / np.maximum(seen, 1e-30)
    blurring = weights * misses.one**2
    cosine = float(np.sum(blurring * misses.cosines) / blurring.sum()) if blurring.any() else 1.0
    roots = _square_root(mean, cos + 1j * sin, float(depth.deviation_mm()))
    return Spread(sx + 1j * sy, ax + 1j * ay, roots, cosine)


def _misses(
    points: np.ndarray, outline: Outline, depth: CentroidDepth, recorded_mm: float
) -> _Misses:
    """The misses of the lines from each point to each patch of the outline."""
    offsets = outline.places - points[:, None]
    near_mm = np.maximum(np.abs(offsets), 1e-6)
    along = offsets / near_mm
    behind = _opposite(along)
    far_mm = np.take_along_axis(near_mm, behind, axis=1)
    # In a line's own frame, the real part lies along it and the imaginary part across.
    second = np.take_along_axis(offsets, behind, axis=1) * along.conj()
    normals = outline.normals * along.conj(), outline.normals[behind] * along.conj()
    caught = (second.real < 0) & (np.abs(second.imag) < outline.spacing_mm)
    caught &= (normals[0].real > 0) & (normals[1].real < 0)

    acceptance, tilt_cosines = _tilts(outline, near_mm + far_mm)
    weights = outline.areas * normals[0].real / np.maximum(near_mm, outline.spacing_mm)
    weights *= caught * acceptance
    mean, deviations = np.zeros(weights.shape), []
    cosines = [np.maximum(np.abs(normal.real) * tilt_cosines, 1e-3) for normal in normals]
    for normal, cosine, other_mm in zip(normals, cosines, (far_mm, near_mm), strict=True):
        lever = normal.imag * other_mm / (near_mm + far_mm)
        mean += lever * (recorded_mm - depth.mean_mm(cosine))
        deviations.append(lever * depth.deviation_mm(cosine))
        weights *= depth.stopped(cosine)
    return _Misses(weights, 1j * along, mean, deviations[0], deviations[1], cosines[0])


def _opposite(directions: np.ndarray) -> np.ndarray:
    """For each of the (points, lines) directions, the line that is most nearly its opposite."""
    count, rows = directions.shape[1], np.arange(len(directions))[:, None]
    angles = np.angle(directions)
    order = np.argsort(angles, axis=1)
    # The rows are set more than a turn apart, so that one search serves them all.
    ranks = np.searchsorted(
        (angles[rows, order] + 8 * rows).ravel(), np.angle(-directions) + 8 * rows
    )
    one, other = order[rows, ranks % count], order[rows, (ranks - 1) % count]
    nearer = ((directions[rows, one] - directions[rows, other]) * directions.conj()).real < 0
    return np.where(nearer, one, other)


def _tilts(outline: Outline, chords_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative number of the lines above each chord, and the mean cosine of their tilt."""
    some_mm = np.linspace(outline.spacing_mm, chords_mm.max() + outline.spacing_mm, 64)
    rises_mm = outline.rise_mm * (np.arange(_RISES)[:, None] + 0.5) / _RISES
    cosines = some_mm / np.hypot(some_mm, rises_mm)
    lines = (outline.length_mm - rises_mm) * cosines**3 / some_mm
    return (
        np.interp(chords_mm, some_mm, lines.sum(axis=0)),
        np.interp(chords_mm, some_mm, np.average(cosines, axis=0, weights=lines)),
    )


def _fitted(basis: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The (points, k) coefficients of the (points, k, lines) basis that best give the values."""
    weighted = basis * (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-30))[:, None]
    gram = np.einsum("pjl,pkl->pjk", weighted, basis) + _RIDGE * np.eye(basis.shape[1])
    return np.linalg.solve(gram, np.einsum("pkl,pl->pk", weighted, values)[..., None])[..., 0]


def _splines(distances: np.ndarray) -> np.ndarray:
    """The cubic B-spline. A flat image shows the blur's curvature, so that must not jump."""
    outer, inner = (np.maximum(reach - np.abs(distances), 0) ** 3 for reach in (2, 1))
    return (outer - 4 * inner) / 6


def _square_root(
    mean: np.ndarray, swing: np.ndarray, most_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """The two columns of a covariance's square root, which unlike its axes vary smoothly.

    The variance along the unit vector u is `mean` + the real part of `swing` / u^2.
    """
    major, minor = (np.sqrt(np.clip(mean + s * np.abs(swing), 0, most_mm**2)) for s in (1, -1))
    middle, turned = (major + minor) / 2, (major - minor) / 2 * np.exp(1j * np.angle(swing))
    return middle + turned, 1j * (middle - turned)
