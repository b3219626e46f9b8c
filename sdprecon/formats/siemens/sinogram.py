"""Reads the prompts or the delayeds of an uncompressed Siemens sinogram, merged into a layout.

The values run from fastest to slowest through radial bin, view, plane and TOF bin. A header lists
the TOF bins of the prompts as one data type, or, as the mCT's does, as a type each.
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
_MOST_TYPES = 1024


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
    blocks = _locate(raw, types, wanted, stored)
    tables, tof_bins = rebinning(stored, layout), len(blocks)
    timed = layout.tof is not None and wanted == "prompts"
    targets = tables.tof[tof_order(tof_bins)] if timed else np.zeros(tof_bins, int)

    def read(tof_bin: int) -> np.ndarray:
        chosen = [blocks[place] for place in np.flatnonzero(targets == tof_bin)]
        return _merged(chosen, stored, layout, tables)

    return Sinogram(name, read, int(targets.max()) + 1, raw.files())


def _locate(raw: RawFile, types: list[str], wanted: str, stored: Layout) -> list[DataFile]:
    """Where each TOF bin of a sinogram begins. Randoms usually have only one."""
    header, payload, dtype = raw.header, raw.payload(), raw.header.dtype()
    block, tof_bins = math.prod(stored.shape) * dtype.itemsize, stored.tof.bins if stored.tof else 1
    own = [n for n, name in enumerate(types) if name == wanted] or [0]
    if len(own) not in (1, tof_bins):
        header.refuse(
            "number of scan data types",
            f"{len(own)} of them are {wanted}, but the number of TOF bins is {tof_bins}",
        )
    starts, after = list[int](), 0
    for n, name in enumerate(types):
        key = f"data offset in bytes [{n + 1}]"
        if (start := header.integer(key, least=0, default=after)) in starts:
            header.refuse(key, f"data type {starts.index(start) + 1} begins there too")
        starts.append(start)
        after = start + block * (tof_bins if types.count(name) == 1 else 1)
    blocks = []
    for start in (starts[n] for n in own):
        end = min([payload.size, *(other for other in starts if other > start)])
        count = 1 if wanted == "randoms" and end - start < 2 * block else tof_bins // len(own)
        if not 0 <= end - start - block * count < block:
            raise InputError(
                f"{header.path}: describes {block * count:,} bytes of {wanted} from byte "
                f"{start:,}, and {payload.path.name} has {max(end - start, 0):,} there"
            )
        blocks += [payload.numbers(dtype, start + n * block) for n in range(count)]
    return blocks


def _merged(
    blocks: list[DataFile], stored: Layout, layout: Layout, tables: Rebinning
) -> np.ndarray:
    """The sum of some TOF bins of the file, a few planes at a time."""
    out, size = np.empty(layout.shape, np.float32), stored.views * stored.bins
    kept = np.flatnonzero(tables.bins >= 0)
    first_views = np.flatnonzero(np.diff(tables.views, prepend=-1))
    for first in range(0, layout.planes, _PLANES_AT_ONCE):
        last = min(first + _PLANES_AT_ONCE, layout.planes)
        planes = np.zeros((last - first, stored.views, stored.bins), np.float32)
        for plane in np.flatnonzero((first <= tables.planes) & (tables.planes < last)).tolist():
            for block in blocks:
                values = block.read(plane * size, size)
                planes[tables.planes[plane] - first] += values.reshape(stored.views, -1)
        if layout.views < stored.views:
            planes = np.add.reduceat(planes, first_views, axis=1)
        out[:, :, first:last] = planes[:, :, kept[0] : kept[-1] + 1].transpose(1, 2, 0)
    return out
