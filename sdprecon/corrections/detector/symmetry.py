"""Sorts crystals by their place, so that those which are alike can share what is known of them."""

from typing import NamedTuple

import numpy as np

from sdprecon.geometry.crystals import Crystals

_SAME_MM = 0.25
_MOST_KINDS = 256


class Places(NamedTuple):
    """Numbers for each crystal, which count from 0."""

    kind: np.ndarray
    """The same for crystals that turning the scanner about its axis, or moving along it, swaps."""
    across: np.ndarray
    """Its column: in its flat side, or else around the ring."""
    along: np.ndarray
    """Its ring."""
    side: np.ndarray


def places_of(crystals: Crystals) -> Places:
    """Find each crystal's place. In an irregular scanner, all are of one kind."""
    (x, y, z), (nx, ny, _) = crystals.centres.T.astype(float), crystals.normals.T.astype(float)
    facing = np.arctan2(ny, nx)
    sideways = _numbered(y * np.cos(facing) - x * np.sin(facing))
    outwards = _numbered(x * np.cos(facing) + y * np.sin(facing))
    kind = np.unique(outwards * (sideways.max() + 1) + sideways, return_inverse=True)[1]
    if kind.max() >= _MOST_KINDS or not crystals.faces_axis:
        kind, sideways = 0 * kind, 0 * kind
    if sideways.any():
        side = _numbered(np.degrees(facing + 1e-3) % 360 / 4)
        return Places(kind.astype(np.int32), sideways, _numbered(z), side)
    around_mm = (
        (np.arctan2(y, x) - np.arctan2(y[0], x[0]) + 1e-4) % (2 * np.pi) * np.hypot(x, y).mean()
    )
    return Places(kind.astype(np.int32), _numbered(around_mm), _numbered(z), 0 * kind)


def _numbered(values_mm: np.ndarray) -> np.ndarray:
    """The rank of each value, where those that hardly differ count as one."""
    order, numbers = np.argsort(values_mm), np.empty(len(values_mm), np.int64)
    numbers[order] = np.append(0, np.cumsum(np.diff(values_mm[order]) > _SAME_MM))
    return numbers
