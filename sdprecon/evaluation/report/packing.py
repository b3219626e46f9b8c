"""Packs volumes into the page, as one byte for each voxel."""

import base64
import zlib
from dataclasses import dataclass

import numpy as np

_KNEE = 0.25  # of the window's top
_MOST_ABOVE_TOP = 1000.0


@dataclass(frozen=True, eq=False)
class Levels:
    """The ascending values, at most 256, that a packed volume's bytes stand for."""

    values: np.ndarray

    @classmethod
    def even(cls, low: float, high: float, count: int) -> Levels:
        """Return evenly spaced levels. Noise does not compress, so fewer make a smaller page."""
        return cls(np.linspace(low, high, count))

    @classmethod
    def widening(cls, low: float, top: float, most: float) -> Levels:
        """Return levels from `low` to `most` that suit any window, and one that ends at `top` best.

        They are evenly spaced near zero, which is one of them, and logarithmically far above it.
        So the reader can narrow the window to the muscle, or widen it to the bladder.
        """
        knee = _KNEE * max(top, -low)
        first, last = np.arcsinh(np.array([low, np.clip(most, top, _MOST_ABOVE_TOP * top)]) / knee)
        step = (last - first) / 253
        return cls(knee * np.sinh(step * (np.floor(first / step) + np.arange(256))))

    def packed(self, volume: np.ndarray) -> str:
        """Return the base 64 of the deflated indices of the nearest levels, with x fastest."""
        borders = (self.values[1:] + self.values[:-1]) / 2
        indices = np.searchsorted(borders, volume.ravel("F")).astype(np.uint8)
        packer = zlib.compressobj(strategy=zlib.Z_RLE)  # on noise, quicker and no larger
        return base64.b64encode(packer.compress(indices.tobytes()) + packer.flush()).decode()
