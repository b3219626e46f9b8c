"""A sparse list of TOF bins."""

from dataclasses import dataclass

import numpy as np

from sdprecon.geometry.layout import Layout


@dataclass(frozen=True, eq=False)
class TofBins:
    """Entries sorted by (view, bin, plane, TOF bin).

    Those of view v and bin b are `starts[v * bins + b]` up to the next start (int64).
    `plane` and `tof_bin` are uint16; TOF bins count from 0 in the direction of t.
    """

    starts: np.ndarray
    plane: np.ndarray
    tof_bin: np.ndarray

    def __len__(self) -> int:
        return len(self.plane)

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three arrays, as the kernels take them."""
        return self.starts, self.plane, self.tof_bin

    def of_view(self, view: int, layout: Layout) -> slice:
        return slice(self.starts[view * layout.bins], self.starts[(view + 1) * layout.bins])

    def lines_of_view(self, view: int, layout: Layout) -> np.ndarray:
        """For each of a view's entries, its index in the view's flattened (bins, planes)."""
        sizes = np.diff(self.starts[view * layout.bins : (view + 1) * layout.bins + 1])
        first_lines = np.repeat(np.arange(layout.bins) * layout.planes, sizes)
        return first_lines + self.plane[self.of_view(view, layout)]

    def check(self, layout: Layout) -> None:
        """The kernels trust these indices."""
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
