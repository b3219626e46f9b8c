"""Reads the sparse time-of-flight (TOF) arrays that a dataset YAML names under `tof_list`."""

from pathlib import Path

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.stored import TofListFiles
from sdprecon.datasets.events.sparse_tof import TofList
from sdprecon.datasets.readers.axes import open_term
from sdprecon.errors import InputError
from sdprecon.formats.arrays import open_npy
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import TofCounts, TofFactors
from sdprecon.projection.tof_bins import TofBins

TOF_TYPES: dict[str, type] = {
    "starts": np.int64,
    "plane": np.uint16,
    "tof_bin": np.uint16,
    "counts": np.float32,
    "background": np.float32,
}


def read_tof_list(paths: TofListFiles, layout: Layout, of_events: bool) -> TofCounts:
    """Read the list, and check it in full: the kernels index by it without bounds checks.

    A list `of_events` has a table's events in their own order, and need not be sorted in a path.
    """
    stored = {name: open_npy(getattr(paths, name)) for name in TOF_TYPES}
    entries = int(np.prod(stored["counts"].shape))
    ends = {
        "starts": entries + 1,
        "plane": layout.planes,
        "tof_bin": layout.tof and layout.tof.bins,
    }
    arrays = {}
    for name, dtype in TOF_TYPES.items():
        shape = (layout.views * layout.bins + 1 if name == "starts" else entries,)
        values = arrays[name] = stored[name].read()
        if (values.shape, values.dtype) != (shape, dtype):
            raise InputError(f"{stored[name].path}: expected {np.dtype(dtype)} of shape {shape}")
        end = ends.get(name, np.inf)
        if values.size and not (values.min() >= 0 and values.max() < end):
            raise InputError(f"{stored[name].path}: values must be at least 0 and below {end}")
    starts = arrays["starts"]
    if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any():
        raise InputError(f"{paths.starts}: must rise from 0 to the number of entries")
    bins = TofBins(starts, arrays["plane"], arrays["tof_bin"])
    if not (of_events or _is_sorted(bins)):
        raise InputError(f"{paths.plane}: entries are not sorted by plane, then TOF bin")
    counts = arrays["counts"]
    factors = _read_factors(paths.factors, bins, counts, layout) if paths.factors else None
    return TofCounts(bins, counts, arrays["background"], factors)


def _read_factors(path: Path, bins: TofBins, counts: np.ndarray, layout: Layout) -> TofFactors:
    source = ArraySource(file=path, axes=("tof", "view", "bin", "plane"))
    term = open_term("tof_list.factors", source, layout, None, ())
    firsts = np.arange(layout.views * layout.bins) * layout.planes
    listed = TofList(np.repeat(firsts, np.diff(bins.starts)) + bins.plane, bins.tof_bin, counts)
    return TofFactors(listed.sample(term, layout)[1], term.block)


def _is_sorted(bins: TofBins) -> bool:
    rising = np.ones(len(bins) + 1, bool)
    rising[1:-1] = bins.tof_bin[1:] >= bins.tof_bin[:-1]
    rising[1:-1] &= bins.plane[1:] == bins.plane[:-1]
    rising[1:-1] |= bins.plane[1:] > bins.plane[:-1]
    rising[bins.starts] = True
    return bool(rising.all())
