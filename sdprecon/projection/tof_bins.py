"""A sparse list of time-of-flight (TOF) bins, usually those that hold counts."""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.layout import Layout


@dataclass(frozen=True, eq=False)
class TofBins:
    """A list of TOF bins, with its entries sorted by (view, radial bin, plane, TOF bin).

    The entries of view v and radial bin b run from `starts[v * bins + b]` up to the next start, so
    `starts` has views x bins + 1 elements; it is int64. `plane` and `tof_bin` are uint16, with one
    element for each entry. TOF bins count from 0 in the direction of rising t. Projections are
    right, though slower, if the entries of a path are in another order or repeat.
    """

    starts: np.ndarray
    plane: np.ndarray
    tof_bin: np.ndarray

    def __len__(self) -> int:
        return len(self.plane)

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tuple (starts, plane, tof_bin), which is how the kernels take the list."""
        return self.starts, self.plane, self.tof_bin

    def of_view(self, view: int, layout: Layout) -> slice:
        """Return the slice of the entries that belong to one view."""
        return slice(self.starts[view * layout.bins], self.starts[(view + 1) * layout.bins])

    def lines_of_view(self, view: int, layout: Layout) -> np.ndarray:
        """Return the index of each of a view's entries in its flattened (bins, planes) array."""
        sizes = np.diff(self.starts[view * layout.bins : (view + 1) * layout.bins + 1])
        first_lines = np.repeat(np.arange(layout.bins) * layout.planes, sizes)
        return first_lines + self.plane[self.of_view(view, layout)]

    def lines(self, layout: Layout) -> np.ndarray:
        """Return the index of each entry's line in the flattened (views, bins, planes) sinogram."""
        first_lines = np.arange(len(self.starts) - 1) * layout.planes
        return np.repeat(first_lines, np.diff(self.starts)) + self.plane

    def check(self, layout: Layout) -> None:
        """Raise `ValueError` unless the arrays' types, lengths and indices fit the layout.

        The kernels trust these indices, and check no bounds themselves.
        """
        kinds = (self.starts.dtype, self.plane.dtype, self.tof_bin.dtype)
        if not (
            layout.tof is not None
            and kinds == (np.int64, np.uint16, np.uint16)
            and self.starts.shape == (layout.views * layout.bins + 1,)
            and self.starts[0] == 0
            and self.starts[-1] == len(self.plane) == len(self.tof_bin)
            and np.all(np.diff(self.starts) >= 0)
            and self.plane.max(initial=0) < layout.planes
            and self.tof_bin.max(initial=0) < layout.tof.bins
        ):
            raise ValueError("the TOF bins do not fit the layout")
