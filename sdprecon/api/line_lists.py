"""Checks the lists of lines that `Projector` takes: end points, or events of a table."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdprecon.api.arguments import Section, real_array, request_of
from sdprecon.config.document import Document
from sdprecon.config.events import CRYSTALS
from sdprecon.config.request import request_from
from sdprecon.datasets.readers.base import Wanted
from sdprecon.datasets.readers.event_array import chunk_of_rows
from sdprecon.errors import InputError, naming, quoted
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import FWHM_PER_SIGMA, MM_PER_PS, Scanner
from sdprecon.model.listmode.binning import BYTES_PER_EVENT
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import NO_TOF
from sdprecon.runs.problem.image_space import choose_image_space
from sdprecon.system.resources import require_memory

_FARTHEST_MM = 1e6
_MOST_LINES = 2**30 - 1


class LineList(NamedTuple):
    """Checked lines, their image's grid, with TOF the response's sigma in mm, and any scanner."""

    grid: Grid
    lines: Lines
    sigma_mm: float | None
    layout: Layout | None = None


def of_events(scanner: Section, events: ArrayLike, image: Section | None) -> LineList:
    """The lines of rows of two crystal numbers, and with `scanner["tof"]` a time in ps."""
    request, layout = request_of("Projector", scanner, image, None, table=True)
    assert layout.crystals is not None
    assert request.config.scanner is not None
    count = _length("events", events)
    forms = [{"event": count, "column": width} for width in ((3,) if layout.tof else (2, 3))]
    rows = real_array("events", events, *forms)
    require_memory(BYTES_PER_EVENT * count, f"a list of {count:,} events")
    with naming("events"):
        wanted = Wanted(layout, request.config.scanner, None, prompts=True, delayeds=False)
        found = chunk_of_rows(rows, (*CRYSTALS, "tof_ps"), wanted)
    tof_ps = NO_TOF if found.tof_ps is None else found.tof_ps.astype(np.float32)
    first, second = found.ends
    lines = Lines(layout.crystals.centres, first, second, tof_ps * np.float32(MM_PER_PS))
    grid = choose_image_space(request, layout, Placement()).grid
    return LineList(grid, lines, layout.tof.sigma_mm if layout.tof else None, layout)


def of_end_points(
    starts: ArrayLike, ends: ArrayLike, image: Section, tof_ps: ArrayLike | None, fwhm_ps: Any
) -> LineList:
    """The lines between two arrays of points, with times that are positive nearer the start."""
    count = _length("starts", starts)
    points = np.empty((2, count, 3), np.float32)
    for out, name, values in zip(points, ("starts", "ends"), (starts, ends), strict=True):
        out[:] = _bounded(name, real_array(name, values, {"line": count, "xyz": 3}))
    first, second = np.arange(2 * count, dtype=np.int32).reshape(2, count)
    lines = Lines(points.reshape(-1, 3), first, second, NO_TOF)
    if (tof_ps is None) != (fwhm_ps is None):
        raise InputError("give both tof_ps and fwhm_ps, or neither")
    if tof_ps is None:
        return LineList(_grid(image), lines, None)
    if not (isinstance(fwhm_ps, int | float | np.number) and 0.01 <= fwhm_ps < 2**16):
        raise InputError(f"fwhm_ps: expected a number from 0.01 to 65535, not {quoted(fwhm_ps)}")
    times = _bounded("tof_ps", real_array("tof_ps", tof_ps, {"line": count}))
    lines = lines._replace(tof_offset_mm=(times * MM_PER_PS).astype(np.float32))
    return LineList(_grid(image), lines, float(fwhm_ps) * MM_PER_PS / FWHM_PER_SIGMA)


def _length(name: str, values: Any) -> int:
    count = len(values) if hasattr(values, "__len__") and getattr(values, "ndim", None) != 0 else 0
    if not 0 < count <= _MOST_LINES:
        raise InputError(f"{name}: expected an array of 1 to {_MOST_LINES:,} rows")
    return count


def _bounded(name: str, values: np.ndarray) -> np.ndarray:
    if not -_FARTHEST_MM < values.min() <= values.max() < _FARTHEST_MM:
        raise InputError(f"{name}: every value must be finite, and within {_FARTHEST_MM:g} of 0")
    return values


def _grid(image: Section) -> Grid:
    """Without a scanner nothing suggests a grid, so the section must give all of it."""
    request = request_from(Document.from_values({"image": image}, "Projector"), ())
    section = request.config.image
    given = [values for values in (section.shape, section.voxel_mm, section.fov_mm) if values]
    if section.like or len(given) < 2 or min(map(len, given)) < 3:
        raise request.error("image", "give two of shape, voxel_mm and fov_mm, each as [x, y, z]")
    return section.grid(Layout(Scanner(2, math.inf, rings=2), 1, 1, bin_size_mm=1.0))
