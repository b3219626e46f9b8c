"""Writes PETSIRD files through the petsird package's own writer."""

import itertools
from dataclasses import dataclass

import numpy as np
import petsird

MM_PER_PS = 0.299792458 / 2


@dataclass(frozen=True)
class Polygon:
    """Flat panels around z, whose crystals' centres lie in planes `radius_mm` from the axis.

    Panel 0 is on +x, and the next is turned towards +y. The number of a crystal is
    (panel * across + column) * along + ring. `crystal_mm` is (across, axial, depth).
    """

    panels: int = 8
    across: int = 6
    along: int = 4
    radius_mm: float = 40.0
    crystal_mm: tuple[float, float, float] = (4.0, 5.0, 10.0)

    @property
    def places(self):
        """The centres of the crystals in panel 0."""
        ys = (np.arange(self.across) - (self.across - 1) / 2) * self.crystal_mm[0]
        zs = (np.arange(self.along) - (self.along - 1) / 2) * self.crystal_mm[1]
        return np.array([(self.radius_mm, y, z) for y in ys for z in zs])

    @property
    def turns(self):
        """Each panel's rotation."""
        angles = 2 * np.pi * np.arange(self.panels) / self.panels
        turns = zip(np.cos(angles), np.sin(angles), strict=True)
        return np.array([[(c, -s, 0), (s, c, 0), (0, 0, 1)] for c, s in turns])

    @property
    def centres(self):
        return (self.places @ self.turns.mT).reshape(-1, 3)

    @property
    def normals(self):
        return np.repeat(self.turns[:, :, 0], self.across * self.along, axis=0)


def transform(turn=None, shift=(0, 0, 0)):
    matrix = np.column_stack([np.eye(3) if turn is None else turn, shift])
    return petsird.RigidTransformation(matrix=np.ascontiguousarray(matrix, np.float32))


def bin_edges(values):
    return petsird.BinEdges(edges=np.array(values, np.float32))


def polygon_header(
    polygon,
    *,
    fwhm_ps=None,
    tof_bins=41,
    tof_bin_ps=25.0,
    efficiencies=None,
    groups=None,
    tables=None,
    calibration=1.0,
    energy=(425, 650, 0.11),
    position=None,
    fluorine=False,
):
    """The package's `Header` for a polygon with one energy window, and TOF if `fwhm_ps` is given.

    `efficiencies` has a value for each crystal. `groups` (panels, panels) is -1 where two panels
    are not in coincidence, and otherwise the index of their table in `tables`, if those are given.
    Only its lower half counts, and a table's rows are the crystals of the higher panel.
    """
    sides = [(-size / 2, size / 2) for size in np.roll(polygon.crystal_mm, 1)]
    corners = [petsird.Coordinate(c=np.array(c, np.float32)) for c in itertools.product(*sides)]
    crystals = petsird.ReplicatedBoxSolidVolume(
        object=petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners)),
        transforms=[transform(shift=place) for place in polygon.places],
    )
    panels = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=crystals),
        transforms=[transform(turn) for turn in polygon.turns],
    )
    stored = petsird.DetectionEfficiencies(calibration_factor=calibration)
    if efficiencies is not None:
        stored.detection_bin_efficiencies = [np.asarray(efficiencies, float).tolist()]
    if groups is not None:
        rows = np.asarray(groups).tolist()
        stored.module_pair_sgidlut = [[[row[: n + 1] for n, row in enumerate(rows)]]]
    if tables is not None:
        listed = enumerate(np.asarray(tables, float).tolist())
        vector = [petsird.ModulePairEfficiencies(values=table, sgid=n) for n, table in listed]
        stored.module_pair_efficiencies_vectors = [[vector]]
    edges_ps = (np.arange(tof_bins + 1) - tof_bins / 2) * tof_bin_ps if fwhm_ps else [-3e3, 3e3]
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[panels]),
        tof_bin_edges=[[bin_edges(np.multiply(edges_ps, MM_PER_PS))]],
        tof_resolution=[[(fwhm_ps or 0) * MM_PER_PS]],
        event_energy_bin_edges=[bin_edges(energy[:2])],
        energy_resolution_at_511=[energy[2]],
        prompt_event_policy=petsird.CoincidencePolicy.REJECT_HIGHER_MULTIPLES,
        detection_efficiencies=stored,
    )
    exam = petsird.ExamInformation()
    if position:
        lying = exam.patient_orientation
        end, side = {"H": "102540008", "F": "102541007"}, {"S": "40199007", "P": "1240000"}
        lying.patient_gantry_relationship_code_sequence.code_value = end[position[0]]
        lying.patient_orientation_modifier_code_sequence.code_value = side[position[2]]
    if fluorine:
        tracer = petsird.DICOMRadiopharmaceuticalInformation()
        tracer.radionuclide_code_sequence.code_value = "77004003"
        exam.radiopharmaceuticals = [tracer]
    return petsird.Header(scanner=scanner, exam=exam)


def interval(start_ms, stop_ms):
    return petsird.TimeInterval(start=int(start_ms), stop=int(stop_ms))


def event_block(start_ms, stop_ms, **lists):
    block = petsird.EventTimeBlock(time_interval=interval(start_ms, stop_ms), **lists)
    return petsird.TimeBlock.EventTimeBlock(block)


def coincidences(rows):
    """The package's events, from rows of two detection bins and a TOF bin."""
    rows = np.asarray(rows).tolist()
    return [petsird.CoincidenceEvent(detection_bins=row[:2], tof_idx=row[2]) for row in rows]


def write_blocks(path, header, blocks):
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header)
        writer.write_time_blocks(blocks)
    return path


def write_petsird(
    path, polygon, prompts, delayeds=None, *, block_edges_s=(0, 1), kept_s=None, **settings
):
    """Write a file of a `Polygon`, and give its path. `settings` go to `polygon_header`.

    Events are (first, second, ps), with ps positive when nearer to `first`. They are shared evenly
    among the blocks, in their order, unless a fourth array gives their times in s. As the format
    demands, the higher crystal is stored first, so a reader may find a pair turned round. A time
    difference beyond the TOF bins goes into the outermost bin. `kept_s` are the starts of the
    only blocks to write.
    """
    header = polygon_header(polygon, **settings)
    edges_mm, count = header.scanner.tof_bin_edges[0][0].edges, len(block_edges_s) - 1

    def by_block(first, second, ps, times_s=None):
        first, second = np.asarray(first, int), np.asarray(second, int)
        mm = np.where(first >= second, -1, 1) * np.asarray(ps) * MM_PER_PS
        tof = np.searchsorted(edges_mm[1:-1], mm)
        rows = np.column_stack([np.maximum(first, second), np.minimum(first, second), tof])
        if times_s is None:
            return np.array_split(rows, count)
        block = np.searchsorted(block_edges_s, times_s, "right") - 1
        return [rows[block == n] for n in range(count)]

    lists = {"prompt_events": by_block(*prompts)}
    if delayeds is not None:
        lists["delayed_events"] = by_block(*delayeds)
        header.scanner.delayed_event_policy = header.scanner.prompt_event_policy
    ms = np.round(np.multiply(block_edges_s, 1000))
    blocks = [
        event_block(*ms[n : n + 2], **{key: [[coincidences(of[n])]] for key, of in lists.items()})
        for n in range(count)
        if kept_s is None or block_edges_s[n] in kept_s
    ]
    return write_blocks(path, header, blocks)
