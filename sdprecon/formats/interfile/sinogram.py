"""Reads the values of a STIR Interfile sinogram, and writes sinograms as Interfile or .npy."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sdprecon.compute.copy_kernels import transpose_views
from sdprecon.compute.simd import kernel_ready
from sdprecon.errors import InputError, naming
from sdprecon.formats.interfile.header import header_text
from sdprecon.formats.interfile.layout import SinogramHeader, layout_lines
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.grid import Placement
from sdprecon.geometry.layout import Layout, Segment
from sdprecon.system.atomic import replacing, write_text

_LINES_AT_ONCE = 3_000_000  # a few views stay in the CPU's cache while their segments arrive
_log = logging.getLogger(__name__)


def _plane_ranges(layout: Layout) -> dict[Segment, slice]:
    ends = itertools.accumulate(segment.planes for segment in layout.segments)
    return {s: slice(end - s.planes, end) for s, end in zip(layout.segments, ends, strict=True)}


def _facts(layout: Layout) -> dict[str, float]:
    scanner, tof = layout.scanner, layout.tof
    facts = {"views": layout.views, "bins": layout.bins, "planes": layout.planes, **vars(scanner)}
    facts |= {"bin_size_mm": layout.bin_size_mm or 0, "radial_offset": layout.radial_offset_bins}
    timing = ("bins", "bin_ps", "fwhm_ps") if tof else ()
    return facts | {f"TOF {name}": getattr(tof, name) for name in timing}


def difference(own: Layout, wanted: Layout) -> str | None:
    """Describe the first way in which `own` measures other lines than `wanted`, or give None.

    The description reads like "views is 144, not 288". It is no difference if `own` lacks TOF or
    has its segments in another order. Strip widths and the TOF's `along_line` are not compared.
    """
    expected = _facts(wanted)
    for name, value in _facts(own).items():
        if not math.isclose(value, expected.get(name, 0), rel_tol=1e-5, abs_tol=1e-3):
            return f"{name} is {value:g}, not {expected.get(name, 0):g}"
    return None if set(own.segments) == set(wanted.segments) else "the segments differ"


def open_sinogram(stored: SinogramHeader, layout: Layout, name: str) -> Sinogram:
    """Open the values that a header describes as a `Sinogram`, without reading them yet.

    Its blocks have shape (views, bins, planes), with the scale factor applied and the segments in
    the order of `layout`, which is that of the counts. A file with another geometry, or of the
    wrong size, is refused. `name` is what messages call the sinogram.
    """
    header = stored.header
    if differs := difference(stored.layout, layout):
        raise InputError(f"{name}: its geometry is not that of the counts: {differs}")
    size = math.prod(layout.shape)
    file, scales = header.data_file(size * len(stored.tof_order)), header.scales()
    if len(set(scales)) > 1:
        header.refuse("image scaling factor[1]", "a sinogram takes one factor")
    views, bins, targets = layout.views, layout.bins, _plane_ranges(layout)
    step = math.ceil(_LINES_AT_ONCE / (bins * layout.planes)) if stored.by_view else views

    def read(tof_bin: int) -> np.ndarray:
        block = np.empty(layout.shape, np.float32)
        segments = _plane_ranges(stored.layout).items()
        for view, (segment, planes) in itertools.product(range(0, views, step), segments):
            part = block[view : view + step, :, targets[segment]]
            row = planes.start * views + view * segment.planes
            values = file.read(stored.tof_order[tof_bin] * size + row * bins, part.size)
            if stored.by_view:
                stored_views = kernel_ready(values).reshape(len(part), -1, bins)
                transpose_views(block[view : view + step], targets[segment].start, stored_views)
            else:
                part[:] = values.reshape(-1, views, bins).transpose(1, 2, 0)
        if scales[0] != 1:
            block *= np.float32(scales[0])
        return block

    return Sinogram(name, read, len(stored.tof_order), (header.path, file.path))


def write_sinogram(
    path: Path,
    layout: Layout,
    placement: Placement,
    blocks: Iterable[np.ndarray],
    voxel_mm: float | None = None,
) -> None:
    """Write float32 values as a .hs header with its .s file, or as a .npy file.

    `blocks` yields one (views, bins, planes) array for each TOF bin, or a single one without TOF. A
    .npy file has shape ([TOF bins,] views, bins, planes), and holds no geometry.

    `voxel_mm` is the x voxel size that the values are in units of. It becomes the header's default
    bin size, so that reconstructing on the grid that the header suggests gives back the image's
    values.
    """
    if path.suffix.lower() == ".npy":
        shape = (layout.tof.bins, *layout.shape) if layout.tof else layout.shape
        with replacing(path) as stream:
            description = {"descr": "<f4", "fortran_order": False, "shape": tuple(map(int, shape))}
            np.lib.format.write_array_header_1_0(stream, description)
            for block in _checked(layout, blocks):
                stream.write(np.ascontiguousarray(block, "<f4").data)
        return
    if path.suffix.lower() != ".hs":
        raise InputError(f"{path}: a sinogram is written as .hs or .npy")
    with naming(path):
        text = header_text(
            path.with_suffix(".s").name, placement, "Emission", layout_lines(layout, voxel_mm)
        )
    if layout.tof and layout.tof.bins % 2 == 0:
        _log.warning(
            f"{path}: STIR 6.4 cannot open this file, since it needs an odd number of TOF bins, "
            f"not {layout.tof.bins}; sdprecon reads it"
        )
    with replacing(path.with_suffix(".s")) as stream:
        for block in _checked(layout, blocks):
            for planes in _plane_ranges(layout).values():
                stream.write(np.ascontiguousarray(block[:, :, planes].swapaxes(1, 2), "<f4").data)
    write_text(path, text)


def _checked(layout: Layout, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for _, block in zip(range(layout.tof.bins if layout.tof else 1), blocks, strict=True):
        if block.shape != layout.shape:
            raise ValueError(f"expected a block of shape {layout.shape}, not {block.shape}")
        yield block
