"""A sparse list of TOF bins."""

from dataclasses import dataclass

import numpy as np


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
