"""Projects an image into a sinogram of plain line integrals, with no attenuation, PSF or noise."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.config.request import or_bundled
from sdprecon.datasets.named_files import named_files
from sdprecon.datasets.sources import read_layout
from sdprecon.errors import InputError, naming
from sdprecon.formats.images import image_files, read_image
from sdprecon.formats.interfile.layout import layout_lines
from sdprecon.formats.interfile.sinogram import write_sinogram
from sdprecon.geometry.grid import Grid
from sdprecon.geometry.layout import Layout
from sdprecon.model.memory import check_memory
from sdprecon.projection.dense_tof import each_tof_bin
from sdprecon.projection.projector import make_projector
from sdprecon.system.outputs import check_output, output_beside
from sdprecon.system.paths import resolve_path
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import choose_threads

_UNSEEN_SHARE = 0.01  # of the activity; more than this outside the field is worth a warning
_log = logging.getLogger(__name__)


def project(
    image: Path | str,
    like: Path | str,
    out: Path | str,
    *,
    force: bool = False,
    threads: int | None = None,
) -> dict[str, Any]:
    """Project an image file along the lines of the data `like`, and write the sinogram to `out`.

    `like` is data of any kind or a config with a scanner; only its geometry is read. The image is
    projected on its own voxels, placed by its affine. `out` is a .hs file, or a .npy file of shape
    ([TOF bins,] views, bins, planes). An earlier projection is replaced only with `force`.

    Each value is the image's integral along a line. Lengths are in units of the x voxel size if
    `out` is Interfile or `like` uses Interfile's units, and otherwise in mm.

    The result gives the `file`, the `axes` and `shape` of the sinogram, its `sum`, and the unit of
    length as `length_unit_mm`. The axes are in the order of a .npy file, whichever is written.
    """
    path, like, threads = resolve_path(image), or_bundled(like), choose_threads(threads)
    layout, placement, voxel_units = read_layout(Path(like))
    if layout.crystals:
        raise InputError(
            f"{like}: a table of crystals has no sinogram; sdprecon.Projector.from_events "
            "projects along its events"
        )
    source = read_image(path, placement)
    inputs = [*image_files(path), *named_files(like)]
    out = check_output(out, (".hs", ".npy"), force, inputs)
    if interfile := out.suffix.lower() == ".hs":
        check_output(out.with_suffix(".s"), (".s",), force, inputs)
        with naming(out):
            layout_lines(layout, None)
    with naming(path):
        grid = source.grid(placement)
        values = source.resampled(grid.shape, placement.affine(grid)).data
        _check_field(path, values, grid, layout)
    check_memory(layout, grid, 0, 2 + threads, "The projection")

    voxel_mm = grid.voxel_mm[0] if interfile or voxel_units else None
    values, signed, totals = values / np.float32(voxel_mm or 1), values.min() < 0, []

    def blocks() -> Iterator[np.ndarray]:
        for block in _blocks(values, layout, grid, threads):
            if not signed:
                # Rounding leaves tiny negative values, which would be refused as counts.
                np.maximum(block, 0, out=block)
            totals.append(float(block.sum(dtype=np.float64)))
            yield block

    with output_beside(out).together():
        write_sinogram(out, layout, placement, blocks(), voxel_mm)
    return {
        "file": str(out),
        "axes": [*(["tof"] if layout.tof else []), "view", "bin", "plane"],
        "shape": [*([layout.tof.bins] if layout.tof else []), *layout.shape],
        "length_unit_mm": voxel_mm or 1.0,
        "sum": sum(totals),
    }


def _check_field(path: Path, values: np.ndarray, grid: Grid, layout: Layout) -> None:
    scanner, weights = layout.scanner, np.abs(values)
    if scanner.rings == 1 and grid.shape[2] > 1:
        raise InputError(f"has {grid.shape[2]} slices, and a scanner with one ring sees one")
    reach_mm = (scanner.rings * scanner.ring_pitch_mm + grid.voxel_mm[2]) / 2
    slices = (np.abs(grid.axis_mm(2)) < reach_mm) | (scanner.rings == 1)
    seen = weights[grid.radius_mm() <= layout.field_radius_mm()][:, slices].sum(dtype=np.float64)
    total = weights.sum(dtype=np.float64)
    if total and not seen:
        raise InputError(
            "by its affine it lies outside the scanner; "
            "input.origin_ras_mm in a dataset YAML says where the scanner's centre is"
        )
    if seen < (1 - _UNSEEN_SHARE) * total:
        _log.warning(f"{path}: {1 - seen / total:.0%} of it lies outside the field of view")


def _blocks(image: np.ndarray, layout: Layout, grid: Grid, threads: int) -> Iterator[np.ndarray]:
    """(views, bins, planes) for each TOF bin in turn: all of them at once may not fit in memory."""
    if layout.tof is None:
        yield make_projector(layout, grid, threads).forward(image)
        return
    with progress_bar("TOF bins", layout.tof.bins) as advance:
        for projector in each_tof_bin(layout, grid, threads):
            yield projector.forward(image).reshape(layout.shape)
            advance()
