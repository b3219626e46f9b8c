"""The attenuation map as the strips see it, in which form it can be moved and completed cheaply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdprecon.corrections.attenuation import WATER_PER_MM
from sdprecon.evaluation.fit.misfit.strips import Strips

_THINNEST = 0.03  # the attenuation integral of 3 mm of water
_FARTHEST_MM = 200.0
_OUTLINE = 0.2  # of the bright lines' counts; scatter beside a body stays below this
_PIXELS = 48  # across the object


class Move(NamedTuple):
    """A mirroring about the scanner's centre along the axes `flips`, and then a shift in mm.

    Both are in the scanner's frame, where axes 0, 1 and 2 are x, y and z.
    """

    flips: tuple[int, ...] = ()
    shift_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Matter:
    """Each strip's integral of the map, and its distance in mm from the nearest that has matter."""

    strips: Strips
    mu: np.ndarray
    distance_mm: np.ndarray

    @classmethod
    def of(cls, strips: Strips, mu: np.ndarray) -> Matter:
        inside, edges = mu > _THINNEST, strips.edges_mm.astype(np.float32)[:, None]
        below = np.maximum.accumulate(np.where(inside, edges[1:], -np.inf), axis=1)
        above = np.minimum.accumulate(np.where(inside, edges[:-1], np.inf)[:, ::-1], axis=1)
        middle = (edges[1:] + edges[:-1]) / 2
        across = np.clip(np.minimum(middle - below, above[:, ::-1] - middle), 0, _FARTHEST_MM)
        distance = across.copy()
        for step in range(1, min(mu.shape[2], 4)):
            slanted = np.hypot(across, np.float32((step - 0.5) * strips.slab_mm))
            distance[..., step:] = np.minimum(distance[..., step:], slanted[..., :-step])
            distance[..., :-step] = np.minimum(distance[..., :-step], slanted[..., step:])
        return cls(strips, mu, distance)

    def moved(self, move: Move) -> Matter:
        """Beyond the scanner's ends, the end slabs are taken to go on."""
        strips, (x, y, z), slabs = self.strips, move.shift_mm, self.mu.shape[2]
        values = np.concatenate([self.mu, self.distance_mm], axis=2)
        cos, sin = np.cos(strips.angles), np.sin(strips.angles)
        radial_mm = strips.radial_mm - (x * cos + y * sin)[:, None]
        if {0, 1} & set(move.flips):
            angles = np.arctan2(-sin if 1 in move.flips else sin, -cos if 0 in move.flips else cos)
            values = _at_angles(strips, values, angles, radial_mm)
        elif x or y:
            values = strips.at(values, radial_mm)
        source = np.clip(np.arange(slabs) - z / strips.slab_mm, 0, slabs - 1)
        source = slabs - 1 - source if 2 in move.flips else source
        mixing = np.maximum(1 - np.abs(np.arange(slabs)[:, None] - source), 0).astype(np.float32)
        return Matter(strips, values[..., :slabs] @ mixing, values[..., slabs:] @ mixing)

    def centre_mm(self) -> np.ndarray:
        return centre_mm(self.strips, self.mu * np.diff(self.strips.edges_mm)[:, None])


def _at_angles(
    strips: Strips, values: np.ndarray, angles: np.ndarray, radial_mm: np.ndarray
) -> np.ndarray:
    """Interpolate between the two nearest rows. At phi + pi a line has the opposite position."""
    cosines = np.cos(angles[:, None] - strips.angles)
    nearest = np.argsort(-np.abs(cosines), axis=1)[:, :2]
    cosines = np.take_along_axis(cosines, nearest, axis=1)
    weights = 1 / (np.arccos(np.minimum(np.abs(cosines), 1)) + 1e-6)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    parts = zip(nearest.T, np.sign(cosines).T, weights.T, strict=True)
    return np.sum(
        [w[:, None, None] * strips.at(values[r], s[:, None] * radial_mm) for r, s, w in parts], 0
    )


def centre_mm(strips: Strips, mass: np.ndarray) -> np.ndarray:
    """Give the (x, y, z) of the centre of a mass that each strip holds."""
    by_row, by_slab = mass.sum(axis=2), mass.sum(axis=(0, 1))
    radial_mm = by_row @ strips.radial_mm / (by_row.sum(axis=1) + 1e-30)
    directions = np.stack([np.cos(strips.angles), np.sin(strips.angles)], axis=1)
    heights_mm = strips.slab_mm * (np.arange(len(by_slab)) - (len(by_slab) - 1) / 2)
    z = by_slab @ heights_mm / (by_slab.sum() + 1e-30)
    return np.array([*np.linalg.lstsq(directions, radial_mm)[0], z])


def missing_water(strips: Strips, matter: Matter | None, margin_mm: float) -> np.ndarray:
    """Give the integrals of water that fills the emission's outline, where the map has nothing.

    A point is within an outline if the lines through it are, in nearly every row.
    """
    step_mm = 2.2 * (strips.object_mm + margin_mm) / _PIXELS
    along = step_mm * (np.arange(_PIXELS) - (_PIXELS - 1) / 2)
    x, y = np.reshape(np.meshgrid(along, along), (2, -1))
    radial_mm = x * np.cos(strips.angles)[:, None] + y * np.sin(strips.angles)[:, None]
    slabs = np.arange(strips.net.shape[2])
    near = (np.abs(slabs - slabs[:, None]) <= 1).astype(np.float32)
    net, efficiency = (strips.smoothed(a, step_mm) @ near for a in (strips.net, strips.efficiency))
    rate = net / (efficiency + 1e-3 * efficiency.mean() + 1e-30)
    rate -= max(float(rate.mean(axis=(0, 2)).min()), 0)  # randoms that are not modelled
    lit = np.maximum(rate, 0) * efficiency
    bright = (lit * rate).sum(axis=(0, 1)) / (lit.sum(axis=(0, 1)) + 1e-30)
    bright = np.maximum(bright, 0.5 * np.average(bright, weights=lit.sum(axis=(0, 1)) + 1e-30))
    for way in (-margin_mm, margin_mm) if margin_mm else ():
        rate = np.maximum(rate, strips.at(rate, np.tile(strips.radial_mm + way, (len(rate), 1))))
    active = (strips.at(rate, radial_mm) > _OUTLINE * bright).mean(axis=0) > 0.9
    if matter is not None:
        active &= (strips.at(matter.mu, radial_mm) < _THINNEST).any(axis=0)
    held = active.any(axis=1)
    edges_mm, places_mm = strips.edges_mm.astype(np.float32)[:, None], radial_mm.astype(np.float32)
    below = np.tanh((edges_mm - places_mm[:, None, held]) / np.float32(0.7 * step_mm))
    shares = np.diff(below, axis=1) / (2 * np.diff(edges_mm, axis=0))
    return shares @ (active[held] * np.float32(WATER_PER_MM * step_mm**2))
