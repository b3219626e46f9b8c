"""Reads the components of a Siemens norm file."""

import math

import numpy as np

from sdprecon.corrections.components import Components
from sdprecon.errors import InputError
from sdprecon.formats.siemens.files import RawFile
from sdprecon.formats.siemens.header import in_stored_order, model_of, stored_segments
from sdprecon.geometry.detectors import plane_table
from sdprecon.geometry.layout import Layout, span_segments

_MOST_COMPONENTS = 32


def read_components(raw: RawFile) -> Components:
    """Read the four components that STIR uses. Dead time and the calibration are left out.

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


def _part(raw: RawFile, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    """A component, which must have one of these shapes."""
    header, payload = raw.header, raw.payload()
    keys = {f"%normalization component [{n}]": n for n in range(1, _MOST_COMPONENTS + 1)}
    number = next((n for k, n in keys.items() if header.word(k, "") == name.replace(" ", "")), None)
    if number is None:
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
    values = payload.numbers(np.dtype("<f4"), offset).read(0, count).astype(np.float32)
    if not (values.min() >= 0 and 1e-6 < values.max() < 1e6):
        raise InputError(
            f"{payload.path}: is damaged, or is not the file that its header describes: its {name} "
            f"run from {values.min():g} to {values.max():g}"
        )
    return values.reshape(shape)
