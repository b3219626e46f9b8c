"""The `Sinogram`, through which a stored sinogram of any format is read one TOF bin at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdprecon.errors import InputError


@dataclass(frozen=True, eq=False)
class Sinogram:
    """A sinogram whose values are read on request, one TOF bin at a time.

    `read(k)` gives TOF bin k, counted from 0, as a new C-ordered float32 array of shape
    (views, bins, planes); `block` also checks the values. Without a TOF axis, `tof_bins` is 1.
    Error messages begin with `name`, and `files` are the files that the values come from.
    """

    name: str
    read: Callable[[int], np.ndarray]
    tof_bins: int = 1
    files: tuple[Path, ...] = ()

    def block(self, tof_bin: int = 0) -> np.ndarray:
        """Read one TOF bin as (views, bins, planes), refusing negative or non-finite values."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.read(tof_bin)
        if not (values.min() >= 0 and values.max() < np.inf):
            bad = ~((values >= 0) & (values < np.inf))
            view, radial, plane = np.unravel_index(bad.argmax(), bad.shape)
            timing = f", TOF bin {tof_bin}" if self.tof_bins > 1 else ""
            raise InputError(
                f"{self.name}: {values[view, radial, plane]:g} at view {view}, bin {radial}, "
                f"plane {plane}{timing} (counted from 0); values must be finite and not negative, "
                f"and {np.count_nonzero(bad):,} of {bad.size:,} are not"
            )
        return values

    def summed(self) -> np.ndarray:
        """Give the sum over TOF bins, of shape (views, bins, planes)."""
        total = self.block()
        for tof_bin in range(1, self.tof_bins):
            total += self.block(tof_bin)
        return total

    def shared(self) -> np.ndarray:
        """Give the (views, bins, planes) values that all TOF bins have in common.

        This is for multiplying factors, which must not depend on the TOF bin. A bin that differs
        from the first by more than a relative 1e-5 raises an `InputError`.
        """
        first = self.block()
        for tof_bin in range(1, self.tof_bins):
            # View by view, to keep the temporaries small.
            for own, common in zip(self.block(tof_bin), first, strict=True):
                if not (np.array_equal(own, common) or np.allclose(own, common, 1e-5, 0)):
                    raise InputError(
                        f"{self.name}: TOF bins 0 and {tof_bin} differ; multiplicative factors "
                        "that depend on the TOF bin are not supported"
                    )
        return first
