"""Reads the prompts or the delayeds of an uncompressed Siemens sinogram, merged into a layout.

The values run from fastest to slowest through radial bin, view, plane and TOF bin.
"""

import math

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.interfile.header import DataFile, Header
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import stored_layout, tof_order
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.rebinning import Rebinning, rebinning

_PLANES_AT_ONCE = 32
_MOST_TYPES = 8


def data_types(header: Header) -> list[str]:
    """Give what each sinogram in the file holds, such as prompts or randoms."""
    count = header.integer("number of scan data types", least=0, default=1) or 1
    if count > _MOST_TYPES:
        header.refuse("number of scan data types", f"at most {_MOST_TYPES} are read, not {count}")
    words = [header.word(f"scan data type description [{n + 1}]", "") for n in range(count)]
    return ["randoms" if word.startswith("delay") else word for word in words]


def check_uncompressed(header: Header) -> None:
    """Refuse a compressed sinogram."""
    if header.word("%compression", "off") != "off":
        header.refuse(
            "%compression",
            "Siemens' compressed sinograms are not read; unpack it with their intfcompr.exe, or "
            "give the list-mode file",
        )


def corrections(header: Header) -> list[str]:
    """List the corrections that were applied to the values, but for the arc correction."""
    listed = header.text("applied corrections", "").strip("{}").lower().split(",")
    return [w.strip() for w in listed if w.strip() not in ("", "none") and "arc-corr" not in w]


def open_sinogram(raw: RawFile, wanted: str, layout: Layout, name: str) -> Sinogram:
    """Open the sinogram of type `wanted`, which is "prompts" or "randoms", without reading it.

    The stored bins are summed into those of `layout`. Randoms are also summed over their TOF bins,
    if they have any.
    """
    header, stored = raw.header, stored_layout(raw.header)
    check_uncompressed(header)
    if (planes := header.integer("matrix size [3]")) != stored.planes:
        header.refuse("matrix size [3]", f"its span has {stored.planes} planes, not {planes}")
    if (types := data_types(header)) != [""] and wanted not in types:
        header.refuse("scan data type description [1]", f"no {wanted}, only {', '.join(types)}")
    data, tof_bins = _locate(raw, types.index(wanted) if wanted in types else 0, stored, wanted)
    tables = rebinning(stored, layout)
    timed = layout.tof is not None and wanted == "prompts"
    targets = tables.tof[tof_order(tof_bins)] if timed else np.zeros(tof_bins, int)

    def read(tof_bin: int) -> np.ndarray:
        return _merged(data, np.flatnonzero(targets == tof_bin), stored, layout, tables)

    return Sinogram(name, read, int(targets.max()) + 1, raw.files())


def _locate(raw: RawFile, index: int, stored: Layout, wanted: str) -> tuple[DataFile, int]:
    """Where a sinogram begins, and how many TOF bins it has: randoms usually have only one."""
    header, payload, dtype = raw.header, raw.payload(), raw.header.dtype()
    block, tof_bins = math.prod(stored.shape) * dtype.itemsize, stored.tof.bins if stored.tof else 1
    starts = [
        header.integer(f"data offset in bytes [{n + 1}]", least=0, default=n * block * tof_bins)
        for n in range(len(data_types(header)))
    ]
    start = starts[index]
    end = min([payload.size, *(other for other in starts if other > start)])
    if wanted == "randoms" and end - start < 2 * block:
        tof_bins = 1
    if not 0 <= end - start - block * tof_bins < block:
        raise InputError(
            f"{header.path}: describes {block * tof_bins:,} bytes of {wanted} from byte {start:,}, "
            f"and {payload.path.name} has {max(end - start, 0):,} there"
        )
    return payload.numbers(dtype, start), tof_bins


def _merged(
    data: DataFile, places: np.ndarray, stored: Layout, layout: Layout, tables: Rebinning
) -> np.ndarray:
    """The sum of the TOF bins at `places` in the file, a few planes at a time."""
    out, size = np.empty(layout.shape, np.float32), stored.views * stored.bins
    kept = np.flatnonzero(tables.bins >= 0)
    first_views = np.flatnonzero(np.diff(tables.views, prepend=-1))
    for first in range(0, layout.planes, _PLANES_AT_ONCE):
        last = min(first + _PLANES_AT_ONCE, layout.planes)
        planes = np.zeros((last - first, stored.views, stored.bins), np.float32)
        for plane in np.flatnonzero((first <= tables.planes) & (tables.planes < last)).tolist():
            for place in places.tolist():
                values = data.read((place * stored.planes + plane) * size, size)
                planes[tables.planes[plane] - first] += values.reshape(stored.views, -1)
        if layout.views < stored.views:
            planes = np.add.reduceat(planes, first_views, axis=1)
        out[:, :, first:last] = planes[:, :, kept[0] : kept[-1] + 1].transpose(1, 2, 0)
    return out
