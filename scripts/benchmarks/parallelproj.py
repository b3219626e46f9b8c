"""Calls libparallelproj 2."""

import ctypes
import os
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.bench import THREADS
from benchmarks.internals import SIGMAS, Grid, Layout


class Parallelproj:
    """Joseph's method between given end points; with `tof_bins`, in one TOF bin of each line."""

    def __init__(
        self,
        library: Path,
        layout: Layout,
        grid: Grid,
        ends: list[np.ndarray],
        tof_bins: np.ndarray | None,
    ) -> None:
        os.environ["OMP_NUM_THREADS"] = str(THREADS)
        self._library, self._shape, self._ends = ctypes.CDLL(str(library)), grid.shape, ends
        self._grid = [np.array(v, np.float32) for v in (grid.first_mm(), grid.voxel_mm)]
        self._name, self._tof = "joseph3d", []
        if tof_bins is not None:
            self._name = "joseph3d_tof_lm"
            self._tof = [
                ctypes.c_float(layout.tof.bin_mm), np.float32([layout.tof.sigma_mm]),
                np.float32([0]), ctypes.c_float(SIGMAS), tof_bins.astype(np.int16),
                ctypes.c_short(layout.tof.bins), ctypes.c_ubyte(0), ctypes.c_ubyte(0),
            ]  # fmt: skip

    def _call(self, direction: str, image: np.ndarray, values: np.ndarray) -> None:
        given: list[Any] = [
            *self._ends, image, *self._grid, values, ctypes.c_size_t(len(values)),
            np.int32(self._shape), *self._tof, 0, 64,
        ]  # fmt: skip
        getattr(self._library, f"{self._name}_{direction}")(
            *(a.ctypes.data_as(ctypes.c_void_p) if isinstance(a, np.ndarray) else a for a in given)
        )

    def forward(self, image: np.ndarray) -> np.ndarray:
        self._call("fwd", image, values := np.zeros(len(self._ends[0]), np.float32))
        return values

    def back(self, values: np.ndarray) -> np.ndarray:
        self._call("back", image := np.zeros(self._shape, np.float32), values.ravel())
        return image
