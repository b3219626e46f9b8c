"""How the efficiency of deep crystals depends on the angles at which photons meet them.

For photons from a direction u, a crystal of volume V has the effective area

    mu V x the mean over its volume of exp(-mu x the path through any crystal up to that point).

So it gains from a gap in front of it, and loses in the shadow of others. The response is this over
the area that the ideal detector shows. Only the first interaction is followed.
"""

import numpy as np

from sdprecon.corrections.detector.symmetry import places_of
from sdprecon.geometry.crystal_depth import CrystalDepth
from sdprecon.geometry.crystals import Crystals
from sdprecon.model.listmode.detection import ACROSS_SINES, TILT_SINES
from sdprecon.model.listmode.pair_kernels import Response

_POINTS_ACROSS, _POINTS_DEEP = 4, 12
_REACH = 3  # depths; a photon that crosses a crystal further away is hardly left
_STEEPEST = 0.97  # a sine; the ideal detector's area vanishes at 1
_STEP_MM = 0.05


def depth_response(crystals: Crystals, depth: CrystalDepth) -> Response:
    """Give the response of crystals whose `centres` are at the mean depth of interaction.

    Those of a smooth ring or of an irregular scanner are taken as an endless slab.
    """
    across, tilt = (
        np.arcsin(np.clip(s, -_STEEPEST, _STEEPEST)) for s in (ACROSS_SINES, TILT_SINES)
    )
    cosines, kinds = np.outer(np.cos(across), np.cos(tilt)), places_of(crystals).kind
    if not kinds.any():
        return Response(kinds, depth.stopped(cosines)[None].astype(np.float32))
    middles = crystals.centres + crystals.normals * (depth.depth_mm / 2 - depth.mean_mm())
    stops, values = crystals.stop_numbers(), []
    for crystal in np.unique(kinds, return_index=True)[1]:
        apart_mm = np.hypot(*(middles[:, :2] - middles[crystal, :2]).T)
        near = (apart_mm < _REACH * depth.depth_mm) & (stops == stops[crystal])
        columns = np.unique(
            np.hstack([middles[near, :2], crystals.normals[near, :2]]).round(3), axis=0
        )
        own = np.append(middles[crystal, :2], crystals.normals[crystal, :2])
        flat_mm = _flat_paths(own, columns, across, crystals.size_mm[0], depth.depth_mm)[..., None]
        z_mm = middles[near & (apart_mm < 1e-2), 2]
        filled = _filled_share(z_mm, crystals.size_mm[1], flat_mm * np.tan(tilt))
        left = np.exp(-depth.mu_per_mm * flat_mm * filled / np.cos(tilt)).mean(axis=1)
        values.append(depth.mu_per_mm * depth.depth_mm * left / cosines)
    return Response(kinds, np.array(values, np.float32))


def _flat_paths(
    own: np.ndarray, columns: np.ndarray, angles: np.ndarray, width_mm: float, depth_mm: float
) -> np.ndarray:
    """The (angles, points) lengths through the columns up to points in one, seen along z.

    A column is x and y of its middle and of its normal. The plane's points are complex numbers.
    """
    middle, normal = own[0] + 1j * own[1], own[2] + 1j * own[3]
    deep, wide = ((np.arange(n) + 0.5) / n - 0.5 for n in (_POINTS_DEEP, _POINTS_ACROSS))
    points = middle + normal * (deep[:, None] * depth_mm + 1j * wide * width_mm).ravel()
    middles, normals = columns[:, 0] + 1j * columns[:, 1], columns[:, 2] + 1j * columns[:, 3]
    # In each column's own frame, a ray runs from its point back towards the source.
    starts = (points[:, None] - middles) / normals
    backwards = -(normal * np.exp(1j * (angles + 1e-6)))[:, None, None] / normals
    enter, leave = 0.0, np.inf
    for part, size_mm in ((np.real, depth_mm), (np.imag, width_mm)):
        with np.errstate(divide="ignore"):
            one, other = ((sign * size_mm / 2 - part(starts)) / part(backwards) for sign in (-1, 1))
        enter = np.maximum(enter, np.minimum(one, other))
        leave = np.minimum(leave, np.maximum(one, other))
    return np.maximum(leave - enter, 0).sum(axis=2)


def _filled_share(z_mm: np.ndarray, height_mm: float, rises_mm: np.ndarray) -> np.ndarray:
    """The mean share of crystal on a path that ends in one of a column, and rises by so much."""
    steps = (
        np.arange(z_mm.min() - height_mm / 2, z_mm.max() + height_mm / 2, _STEP_MM) + _STEP_MM / 2
    )
    z_mm = np.sort(z_mm)
    nearest = z_mm[np.searchsorted((z_mm[1:] + z_mm[:-1]) / 2, steps)]
    filled = (np.abs(steps - nearest) < height_mm / 2).astype(float)
    both = np.fft.irfft(np.abs(np.fft.rfft(filled, 2 * len(filled))) ** 2)[: len(filled)]
    at_distance = both / np.maximum(np.cumsum(filled)[::-1], 1)
    up_to = np.cumsum(at_distance) / np.arange(1, len(filled) + 1)
    return np.interp(rises_mm / _STEP_MM, np.arange(len(filled)), up_to)
