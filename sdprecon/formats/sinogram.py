"""The `Sinogram`, through which a stored sinogram of any format is read one TOF bin at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError

ROUNDING = 1e-6  # of the largest value; float32 holds seven digits


@dataclass(frozen=True, eq=False)
class Sinogram:
    """A sinogram whose values are read on request, one TOF bin at a time.

    `read(k)` gives TOF bin k, counted from 0, as a new C-ordered float32 array of shape
    (views, bins, planes); `block` also checks the values. Without a TOF axis, `tof_bins` is 1.
    Error messages begin with `name`, and `files` are the files that the values come from.
    `dead` gives the mask of the lines that detect nothing, in which any value is allowed.
    """

    name: str
    read: Callable[[int], np.ndarray]
    tof_bins: int = 1
    files: tuple[Path, ...] = ()
    dead: Callable[[], np.ndarray] | None = None

    @classmethod
    def held(cls, name: str, values: np.ndarray) -> Sinogram:
        """Make the sinogram of an array in memory, without a TOF axis."""
        return cls(name, lambda _: values.copy())

    def block(self, tof_bin: int = 0) -> np.ndarray:
        """Read one TOF bin as (views, bins, planes), refusing negative or non-finite values.

        Such values become 0 where they lie in dead lines, or are negative only by rounding.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.read(tof_bin)
        if values.min() >= 0 and values.max() < np.inf:
            return values
        bad = ~((values >= 0) & (values < np.inf))
        dead = self.dead() if self.dead else np.zeros((), bool)
        slight = max(ROUNDING * float(values.max(where=~(bad | dead), initial=0)), 1e-20)
        # Whole numbers are not rounded, however large the others are.
        harmless = bad & (dead | ((values < 0) & (values > -min(slight, 1))))
        if (bad := bad & ~harmless).any():
            view, radial, plane = np.unravel_index(bad.argmax(), bad.shape)
            timing = f", TOF bin {tof_bin}" if self.tof_bins > 1 else ""
            raise InputError(
                f"{self.name}: {values[view, radial, plane]:g} at view {view}, bin {radial}, "
                f"plane {plane}{timing} (counted from 0); values must be finite and not negative, "
                f"and {np.count_nonzero(bad):,} of {bad.size:,} are not. Any value may stand "
                "only in a dead bin, where the normalisation is 0"
            )
        values[harmless] = 0
        return values

    def summed(self) -> np.ndarray:
        """Give the sum over TOF bins, of shape (views, bins, planes)."""
        total = self.block()
        for tof_bin in range(1, self.tof_bins):
            total += self.block(tof_bin)
        return total
