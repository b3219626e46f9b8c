"""What a PETSIRD file says of its scanner and its exam, as arrays and numbers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.petsird.crystals import ModuleType, module_types, place_crystals
from sdprecon.formats.petsird.decoding import decode_header
from sdprecon.formats.petsird.efficiencies import PairTable, merge_efficiencies
from sdprecon.formats.petsird.exam import patient_position, stated_exam
from sdprecon.formats.petsird.stream_kernels import Numbering
from sdprecon.formats.petsird.timing import read_timing


@dataclass(frozen=True, eq=False)
class PetsirdHeader:
    """A file's N crystals, numbered from 0 type after type and module after module.

    `centres` (N, 3) are the middles of the crystals' boxes, in mm, and `normals` point outwards
    along their depth. `crystal_mm` is the (across, axial) size of a typical face. The specification
    says only that these are in "the PET gantry coordinate system", and defines neither its axes
    nor its origin, so they are kept as they are. Its examples have z along the bore. A file whose
    z runs into the gantry, as that of DICOM's equipment does, is a mirror image in our frame.

    The energy windows are merged: crystals i and j detect a pair with the efficiency
    `calibration` * efficiencies[i] * efficiencies[j] * (their factor in `pairs`, or 1).
    `has_pair_values` tells whether those factors are real tables, which include the geometry,
    and not just ones for the modules that are in coincidence.

    `energy` has those of `low_kev`, `high_kev` and `resolution` that are known. `fwhm_ps` is None
    without usable TOF. `first_block` and `numbering` are for `read_events`.
    """

    path: Path
    centres: np.ndarray
    normals: np.ndarray
    crystal_mm: tuple[float, float]
    efficiencies: np.ndarray
    pairs: PairTable | None
    has_pair_values: bool
    calibration: float
    fwhm_ps: float | None
    tof_bin_ps: float | None
    energy: dict[str, float]
    exam: Exam
    position: str | None
    doubts: tuple[str, ...]
    first_block: int = field(repr=False)
    numbering: Numbering = field(repr=False)


def read_header(path: Path) -> PetsirdHeader:
    """Read all that comes before the events. Any version but 0.12 is refused by name."""
    # A damaged file may hold signalling NaNs, which warn when they are widened to be checked.
    with naming(path), np.errstate(invalid="ignore"):
        header, first_block = decode_header(path)
        scanner = header.scanner
        types = module_types(scanner)
        centres, normals, crystal_mm = place_crystals(scanner)
        merged = merge_efficiencies(scanner.detection_efficiencies, types)
        timing = read_timing(scanner, types, merged.live)
        energy, energy_doubts = _energy(scanner)
        position, position_doubts = patient_position(header.exam)
        exam, exam_doubts = stated_exam(header.exam)
        doubts = merged.doubts + timing.doubts + energy_doubts + position_doubts + exam_doubts
        alignment = scanner.gantry_alignment
        if alignment and not np.allclose(alignment.matrix, np.eye(3, 4), atol=1e-6):
            doubts.append("the alignment of the PET gantry with another gantry is ignored")
        calibration = scanner.detection_efficiencies.calibration_factor
        if not 0 <= calibration < np.inf:
            raise InputError(f"its calibration factor is {calibration:g}")
    return PetsirdHeader(
        path=path,
        centres=centres,
        normals=normals,
        crystal_mm=crystal_mm,
        efficiencies=merged.crystals,
        pairs=merged.pairs,
        has_pair_values=merged.has_pair_values,
        calibration=calibration or 1.0,  # The package writes 0 where none was set.
        fwhm_ps=timing.fwhm_ps,
        tof_bin_ps=timing.bin_ps,
        energy=energy,
        exam=exam,
        position=position,
        doubts=tuple(f"{path.name}: {doubt}" for doubt in doubts),
        first_block=first_block,
        numbering=_numbering(types, timing.ps),
    )


def _energy(scanner: Any) -> tuple[dict[str, float], list[str]]:
    """The widest window and the worst resolution among the module types, and any doubt.

    A value that cannot be meant, such as the 0 of an unset field, counts as not known.
    """
    windows = [bins.edges for bins in scanner.event_energy_bin_edges if bins.edges.size > 1]
    stated = {
        "low_kev": {float(edges[0]) for edges in windows if 0 < edges[0] < 511},
        "high_kev": {float(edges[-1]) for edges in windows if 511 < edges[-1] < np.inf},
        "resolution": {float(one) for one in scanner.energy_resolution_at_511 if 0 < one < 1},
    }
    energy = {
        key: round(min(values) if key == "low_kev" else max(values), 6)
        for key, values in stated.items()
        if values
    }
    doubt = "the module types differ in energy window or resolution, so the widest is taken for all"
    return energy, [doubt] if any(len(values) > 1 for values in stated.values()) else []


def _numbering(types: list[ModuleType], ps: dict[tuple[int, int], np.ndarray]) -> Numbering:
    starts, counts = np.zeros((2, len(types), len(types)), np.int64)
    for pair, times in ps.items():
        starts[pair], counts[pair] = counts.sum(), len(times)
    return Numbering(
        first_crystal=np.array([kind.first_crystal for kind in types], np.int64),
        crystals=np.array([kind.crystals for kind in types], np.int64),
        windows=np.array([kind.windows for kind in types], np.int64),
        first_tof_bin=starts,
        tof_bins=counts,
        ps=np.concatenate(list(ps.values())).astype(np.float32),
    )
