"""Reads the components of a Siemens norm file, its dead times and its calibration."""

import math

import numpy as np

from sdprecon.corrections.components import Components
from sdprecon.corrections.dead_time import DeadTime
from sdprecon.errors import InputError
from sdprecon.formats.interfile.header import Header
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import in_stored_order, model_of, stored_segments
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout, span_segments

_MOST_COMPONENTS = 32
_DEAD_TIMES = "paralyzing ring DT parameters", "non-paralyzing ring DT parameters"
_LONGEST_DEAD_S = 1e-4


def read_components(raw: RawFile) -> Components:
    """Read the four components that STIR uses.

    The gaps get an efficiency of 0, which they do not have in the file. The Vision has its
    geometric and axial effects for each pair of rings, in the order of a sinogram of span 1.
    """
    header, model = raw.header, model_of(raw.header)
    scanner, rings, bins = model.scanner, model.scanner.rings, model.bins
    pairs = Layout(scanner, 1, bins, in_stored_order(span_segments(rings, 1, rings - 1)))
    crystals = _part(raw, "crystal efficiencies", (rings, scanner.detectors))
    geometric = _part(raw, "geometric effects", (2 * rings - 1, bins), (pairs.planes, bins))
    if len(geometric) == pairs.planes:
        geometric = geometric[plane_table(pairs).ravel()]
    stored = Layout(scanner, 1, bins, stored_segments(header, model))
    axial = _part(raw, "axial effects", (stored.planes,), (pairs.planes,))
    table = plane_table(stored if len(axial) == stored.planes else pairs)
    # The file holds corrections along the axis, and efficiencies otherwise.
    by_plane = np.reciprocal(axial, out=np.zeros_like(axial), where=axial > 1e-30)
    return Components(
        np.roll(crystals, model.norm_roll, axis=1) * model.gaps.live(scanner),
        geometric,
        _part(raw, "crystal interference", (bins, model.gaps.across)).T,
        np.where(table >= 0, by_plane[table], np.float32(1)),
    )


def read_dead_time(raw: RawFile) -> DeadTime | None:
    """Read the dead times of each ring's blocks, if the file has them in a form that is known."""
    model = model_of(raw.header)
    if model.buckets is None or not all(_number(raw.header, name) for name in _DEAD_TIMES):
        return None
    first, second = (_values(raw, name, (model.scanner.rings,)) for name in _DEAD_TIMES)
    found = DeadTime(-first, second)  # the file has the exponent's sign in the first
    for name, times_s, stored in zip(_DEAD_TIMES, found, (first, second), strict=True):
        if not (times_s.min() >= 0 and times_s.max() < _LONGEST_DEAD_S):
            raise _damaged(raw, name, stored)
    return found


def read_calibration(raw: RawFile) -> float:
    """Give the annihilations/s/ml for 1 count/mm/s in an image that has this file's efficiencies.

    Siemens' factor is for an image whose line integrals are in radial bins, and not in mm. The
    cross calibration matches it to the site's dose calibrator.
    """
    header, model = raw.header, model_of(raw.header)
    if model.bin_mm is None:
        raise InputError(
            f"{header.path}: the {model.name}'s own calibration has not been checked on a measured "
            "scan, and is not offered; give a number, from the scan of a phantom"
        )
    keys = "%scanner quantification factor (Bq*s/ECAT counts)", "%cross calibration factor"
    quantification, cross = header.positive(keys[0]), header.positive(keys[1], default=1.0)
    for key, value, usual in zip(keys, (quantification, cross), (1e7, 1), strict=True):
        if not usual / 100 < value < usual * 100:
            header.refuse(key, f"{value:g} is far from the usual {usual:g}; is it calibrated?")
    return quantification * cross * model.bin_mm


def _number(header: Header, name: str) -> int | None:
    keys = {f"%normalization component [{n}]": n for n in range(1, _MOST_COMPONENTS + 1)}
    word = name.replace(" ", "").lower()
    return next((n for key, n in keys.items() if header.word(key, "") == word), None)


def _part(raw: RawFile, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    """A component of the efficiencies."""
    values = _values(raw, name, *shapes)
    if not (values.min() >= 0 and 1e-6 < values.max() < 1e6):
        raise _damaged(raw, name, values)
    return values


def _values(raw: RawFile, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    """A component, which must have one of these shapes."""
    header, payload = raw.header, raw.payload()
    if (number := _number(header, name)) is None:
        header.refuse("%normalization component", f"none of them is {name}")
    size_key = header.spelling(f"%matrix size [{number}]", f"matrix size [{number}]")
    if (shape := tuple(header.integers(size_key)[::-1])) not in shapes:
        known = " or ".join(str(list(each[::-1])) for each in dict.fromkeys(shapes))
        header.refuse(
            size_key, f"the {model_of(header).name}'s {name} are {known}, not {list(shape[::-1])}"
        )
    offset, count = header.integer(f"data offset in bytes [{number}]", least=0), math.prod(shape)
    if offset + 4 * count > payload.size:
        raise InputError(
            f"{payload.path}: is truncated, or of another scanner: its {name} end at byte "
            f"{offset + 4 * count:,}, and it has {payload.size:,}"
        )
    return payload.numbers(np.dtype("<f4"), offset).read(0, count).astype(np.float32).reshape(shape)


def _damaged(raw: RawFile, name: str, values: np.ndarray) -> InputError:
    return InputError(
        f"{raw.payload().path}: is damaged, or is not the file that its header describes: its "
        f"{name} run from {values.min():g} to {values.max():g}"
    )
