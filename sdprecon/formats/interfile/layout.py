"""Reads and writes the geometry in the header of a STIR Interfile sinogram (.hs)."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, naming
from sdprecon.formats.interfile.header import Header, read_header
from sdprecon.formats.interfile.known_scanners import KNOWN_SCANNERS
from sdprecon.geometry.grid import Grid, Placement, default_grid
from sdprecon.geometry.layout import Layout, Segment, distinct_segments
from sdprecon.geometry.scanner import Scanner, TimeOfFlight

_RINGS = "Number of rings"
_DETECTORS = "Number of detectors per ring"
_DIAMETER = "Inner ring diameter (cm)"
_DEPTH = "Average depth of interaction (cm)"
_PITCH = "Distance between rings (cm)"
_BIN_SIZE = "Default bin size (cm)"
_VIEW_OFFSET = "View offset (degrees)"
_TOF_BINS = "Maximum number of (unmashed) TOF time bins", "Number of TOF time bins"
_TOF_WIDTH = "Size of unmashed TOF time bins (ps)", "Size of timing bin (ps)"
_TOF_FWHM = "TOF timing resolution (ps)", "Timing resolution (ps)"
_TOF_MASHING = "TOF mashing factor", "%TOF mashing factor"
_GEOMETRY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"
_ARC_BIN_SIZE = "effective central bin size (cm)"
_STRIP = "strip width (bins)"  # not STIR's: written only where it is not 1
_TOF_DISTANCE = "TOF distance"  # nor is this: written only where it is not along the line

# STIR lets a header leave out what it knows about a named scanner.
_KEYS = (_RINGS,), (_DETECTORS,), (_DIAMETER,), (_DEPTH,), (_PITCH,), (_BIN_SIZE,)
_TOF_KEYS = _TOF_BINS, _TOF_WIDTH, _TOF_FWHM


@dataclass(frozen=True)
class SinogramHeader:
    """What a .hs header says about a sinogram's geometry and about how it is stored.

    `grid` is STIR's default image grid for the data. Each segment is stored as
    (views, planes, bins) if `by_view` is true, and otherwise as (planes, views, bins).
    `tof_order[k]` is the place in the file of TOF bin k. `doubts` lists the assumptions that a user
    should check.
    """

    header: Header
    layout: Layout
    placement: Placement
    grid: Grid
    by_view: bool
    tof_order: tuple[int, ...]
    doubts: tuple[str, ...]


def read_sinogram_header(path: Path) -> SinogramHeader:
    """Read the geometry and the storage order from a .hs header, whose data file need not exist.

    The header's cm become mm, and the scanner's radius includes the depth of interaction. As in
    STIR, keys that are absent or negative are supplied for a known scanner, except the view offset,
    and a header without `applied corrections` is taken as arc-corrected. These assumptions are
    listed in `doubts`.
    """
    header = read_header(path)
    by_view, is_tof = _storage_order(header)
    if header.word(_GEOMETRY, "cylindrical") != "cylindrical":
        header.refuse(_GEOMETRY, f"{header.text(_GEOMETRY)} is not supported, only Cylindrical")
    if header.integer("Number of detector layers", least=-1, default=1) > 1:
        header.refuse("Number of detector layers", "only one is supported")
    doubts: list[str] = []
    header = _completed(header, is_tof, doubts)
    corrections = header.word("applied corrections", "none").strip("{}").split(",")
    arc_corrected = any(word.startswith("arccorrect") for word in corrections)
    if others := [w for w in corrections if w not in ("", "none") and "arccorrect" not in w]:
        doubts.append(f"corrected for {', '.join(others)}, so its counts are no longer Poisson")
    if not header.has("applied corrections"):
        doubts.append("no `applied corrections`; taken as arc-corrected, as STIR does")
        arc_corrected = True
    view_axis, plane_axis = (3, 2) if by_view else (2, 3)
    with naming(path):
        layout = Layout(
            _scanner(header),
            _size(header, f"matrix size [{view_axis}]"),
            _size(header, "matrix size [1]"),
            _segments(header, f"matrix size [{plane_axis}]"),
            _arc_bin_mm(header) if arc_corrected else None,
            strip_bins=header.positive(_STRIP, default=1.0),
            tof=_tof(header) if is_tof else None,
        )
    if layout.scanner.detectors % (2 * layout.views):
        doubts.append(
            f"{layout.views} views do not divide half of {layout.scanner.detectors} detectors; "
            "they are taken as evenly spaced over 180 degrees"
        )
    return SinogramHeader(
        header,
        layout,
        header.placement(),
        _stir_grid(header, layout),
        by_view,
        _tof_order(header, layout.tof.bins if layout.tof else 1),
        tuple(f"{path.name}: {doubt}" for doubt in doubts),
    )


def _size(header: Header, key: str) -> int:
    size = header.integer(key)
    if size >= 2**16:
        header.refuse(key, f"{size:,} is more than the 65,535 supported")
    return size


def _storage_order(header: Header) -> tuple[bool, bool]:
    """Whether a segment is stored view by view, and whether there are TOF bins."""
    dimensions = header.integer("number of dimensions")
    if dimensions not in (4, 5):
        header.refuse("number of dimensions", "a sinogram has 4, or 5 with TOF; is this an image?")
    by_view = header.word("matrix axis label [3]") == "view"
    middle = ["axial coordinate", "view"] if by_view else ["view", "axial coordinate"]
    labels = ["tangential coordinate", *middle, "segment", "timing positions"][:dimensions]
    for axis, label in enumerate(labels, 1):
        key = f"matrix axis label [{axis}]"
        if header.word(key) != label.replace(" ", ""):
            header.refuse(key, f"expected {label}; this storage order is not supported")
    return by_view, dimensions == 5 and header.integer("matrix size [5]") > 1


def _completed(header: Header, is_tof: bool, doubts: list[str]) -> Header:
    """The header with a known scanner's values in place of those that it leaves unset."""
    name = header.spelling("originating system", "Scanner type")
    known = KNOWN_SCANNERS.get(header.word(name, ""))
    if known is None:
        if header.number(_DEPTH, default=-1.0) < 0:
            doubts.append(
                f"`{_DEPTH}` is not set and is taken as 0; a true depth of about 1 cm would make "
                "the image a few per cent larger"
            )
        return header
    usual: dict[tuple[str, ...], Any] = dict(zip(_KEYS, known, strict=False))
    if is_tof:
        usual.update(zip(_TOF_KEYS, known.tof, strict=False))
    if known.view_offset_deg and not header.has(_VIEW_OFFSET):
        doubts.append(
            f"no `{_VIEW_OFFSET}`; taken as 0, as STIR does, though the {header.text(name)} has "
            f"{known.view_offset_deg}, so the image may be turned by that much"
        )
    for keys, value in usual.items():
        # STIR writes -1 for a value that it does not know.
        if not header.has(*keys) or header.number(*keys) < 0:
            doubts.append(f"no `{keys[0]}`; taken as {value}, as for the {header.text(name)}")
            header = header.with_value(keys[0], str(value))
        elif keys == _TOF_WIDTH and not math.isclose(header.number(*keys), value, rel_tol=0.01):
            doubts.append(
                f"TOF bins of {header.number(*keys):g} ps are used as stated; "
                f"the {header.text(name)} usually has {value} ps"
            )
    return header


def _scanner(header: Header) -> Scanner:
    depth = max(header.number(_DEPTH, default=0.0), 0.0)  # STIR writes -1 for unknown
    return Scanner(
        _size(header, _DETECTORS),
        10 * (header.positive(_DIAMETER) / 2 + depth),
        _size(header, _RINGS),
        10 * header.positive(_PITCH),
        header.number(_VIEW_OFFSET, default=0.0),
    )


def _arc_bin_mm(header: Header) -> float:
    unset = header.number(_ARC_BIN_SIZE, default=1.0) <= 0 and header.has(_BIN_SIZE)
    return 10 * (header.positive(_BIN_SIZE) if unset else header.positive(_ARC_BIN_SIZE, _BIN_SIZE))


def _segments(header: Header, planes_key: str) -> tuple[Segment, ...]:
    count = header.integer("matrix size [4]")
    keys = "minimum ring difference per segment", "maximum ring difference per segment", planes_key
    columns = [header.integers(key) for key in keys]
    for key, column in zip(keys, columns, strict=True):
        if len(column) != count:
            header.refuse(key, f"has {len(column)} values for {count} segments")
    return distinct_segments([Segment(*row) for row in zip(*columns, strict=True)])


def _tof(header: Header) -> TimeOfFlight:
    bins, mashing = header.integer("matrix size [5]"), header.integer(*_TOF_MASHING, default=1)
    unmashed = header.integer(*_TOF_BINS, default=bins * mashing)
    if abs(unmashed / mashing - bins) >= 1:
        header.refuse(
            "matrix size [5]",
            f"{unmashed} TOF bins with a mashing factor of {mashing} are not {bins}",
        )
    if (distance := header.word(_TOF_DISTANCE, "")) not in ("", "transaxial"):
        header.refuse(_TOF_DISTANCE, "expected transaxial; without this key it is along the line")
    bin_ps = header.positive(*_TOF_WIDTH) * mashing
    return TimeOfFlight(bins, bin_ps, header.positive(*_TOF_FWHM), along_line=not distance)


def _tof_order(header: Header, bins: int) -> tuple[int, ...]:
    usual = list(range(-(bins // 2), bins - bins // 2))
    listed = header.integers("TOF bin order") if bins > 1 and header.has("TOF bin order") else usual
    if sorted(listed) != usual:
        header.refuse("TOF bin order", f"must list each of {usual[0]}..{usual[-1]} once")
    return tuple(np.argsort(listed).tolist())


def _stir_grid(header: Header, layout: Layout) -> Grid:
    usual = default_grid(layout)
    across, voxel = usual.shape[0], usual.voxel_mm[0]
    if header.number(_BIN_SIZE, default=0.0) > 0:
        voxel = 10 * header.positive(_BIN_SIZE)
        across = 2 * math.ceil(np.abs(layout.radial_mm()).max() / voxel - 1e-6) + 1
    return Grid((across, across, 2 * layout.scanner.rings - 1), (voxel, voxel, usual.voxel_mm[2]))


def layout_lines(layout: Layout, voxel_mm: float | None) -> list[str]:
    """Give the header lines that describe `layout`, for a sinogram that is stored view by view.

    `voxel_mm` is written as the default bin size, which sets the voxel size of STIR's default grid;
    with None, the central bin's size is written. A parallel beam, a radial offset and a single TOF
    bin are refused, since Interfile cannot describe them.
    """
    scanner, tof = layout.scanner, layout.tof
    if math.isinf(scanner.radius_mm) or layout.radial_offset_bins:
        raise InputError("Interfile cannot hold a parallel beam or a radial offset; write .npy")
    if tof and tof.bins == 1:
        raise InputError("Interfile takes a single TOF bin for data without TOF; write .npy")
    bin_cm = f"{layout.spacing_mm().max() / 10:.12g}"

    def listed(name: str) -> str:
        return "{" + ",".join(str(getattr(segment, name)) for segment in layout.segments) + "}"

    axes = [
        ("tangential coordinate", layout.bins),
        ("axial coordinate", listed("planes")),
        ("view", layout.views),
        ("segment", len(layout.segments)),
        *([("timing positions", tof.bins)] if tof else []),
    ]
    keys: dict[str, object] = {
        "applied corrections": "{arc correction}" if layout.bin_size_mm else "{None}",
        "number of dimensions": len(axes),
    }
    for axis, (label, size) in reversed(list(enumerate(axes, 1))):
        keys |= {f"matrix axis label [{axis}]": label, f"!matrix size [{axis}]": size}
    keys |= {
        _TOF_MASHING[0]: tof and 1,
        "minimum ring difference per segment": listed("lowest"),
        "maximum ring difference per segment": listed("highest"),
        "Scanner parameters": "",
        "Scanner type": "userdefined",
        _RINGS: scanner.rings,
        _DETECTORS: scanner.detectors,
        _DIAMETER: f"{scanner.radius_mm / 5:.12g}",
        _DEPTH: 0,
        _PITCH: f"{scanner.ring_pitch_mm / 10:.12g}",
        _BIN_SIZE: f"{voxel_mm / 10:.12g}" if voxel_mm else bin_cm,
        _VIEW_OFFSET: f"{scanner.view_offset_deg:.12g}",
        "Maximum number of non-arc-corrected bins": layout.bins,
        "Default number of arc-corrected bins": layout.bins,
        _TOF_BINS[0]: tof and tof.bins,
        _TOF_WIDTH[0]: tof and f"{tof.bin_ps:.12g}",
        _TOF_FWHM[0]: tof and f"{tof.fwhm_ps:.12g}",
        "Number of blocks per bucket in transaxial direction": 1,
        "Number of blocks per bucket in axial direction": 1,
        "Number of crystals per block in axial direction": 1,
        "Number of crystals per block in transaxial direction": 1,
        "Number of detector layers": 1,
        "Number of crystals per singles unit in axial direction": 1,
        "Number of crystals per singles unit in transaxial direction": 1,
        "End scanner parameters": "",
        _ARC_BIN_SIZE: layout.bin_size_mm and bin_cm,
        _STRIP: None if layout.strip_bins == 1 else layout.strip_bins,
        _TOF_DISTANCE: "transaxial" if tof and not tof.along_line else None,
    }
    return [f"{key} := {value}".rstrip() for key, value in keys.items() if value is not None]
