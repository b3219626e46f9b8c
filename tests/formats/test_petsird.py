"""PETSIRD files, against the petsird package's own writer, reader and helpers."""

import hashlib
import itertools
import sys
import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import petsird
import pytest
from petsird import helpers
from petsird.helpers import generator, geometry
from petsird_files import (
    MM_PER_PS,
    Polygon,
    bin_edges,
    coincidences,
    event_block,
    interval,
    polygon_header,
    transform,
    write_blocks,
    write_petsird,
)

from sdprecon.errors import InputError
from sdprecon.formats.exam import Exam
from sdprecon.formats.petsird import efficiencies, events, versions
from sdprecon.formats.petsird.header import read_header
from sdprecon.formats.petsird.stream_kernels import Pairs
from sdprecon.formats.petsird.versions import is_petsird
from sdprecon.system.resources import memory_limit

SMALL = Polygon(panels=4, across=2, along=2)
TYPES = [
    replace(generator.mtype0_def, num_crystals_per_module=(2, 1, 2), num_modules_along_ring=3),
    replace(generator.mtype1_def, num_crystals_per_module=(1, 3, 1), num_modules_along_ring=3),
]
TYPES[1].number_of_event_energy_bins = 2
TYPE_PAIRS = [(0, 0), (1, 0), (1, 1)]
# Each crystal's type, module and element, in the order of our numbers.
CRYSTALS = [
    *itertools.product([0], range(6), range(4)),
    *itertools.product([1], range(3), range(3)),
]


def read_events(header, frame=None):
    """The survey, and each kind's crystals and TOF from all the pieces."""
    found, pieces = events.survey(header), list(events.read_events(header, frame))
    prompts, delayeds = (
        Pairs(*map(np.concatenate, zip(*kind, strict=True))) for kind in zip(*pieces, strict=True)
    )
    kinds = {"prompts": prompts[:3], "delayeds": delayeds[:3], "block_ms": prompts.block_ms}
    return SimpleNamespace(survey=found, doubts=found.doubts, **kinds)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.petsird"


def generated(mixed_tof=False):
    """The generator's scanner with two module types, made small."""
    scanner = generator.get_scanner_info(TYPES)
    if not mixed_tof:
        scanner.tof_bin_edges[1][0] = bin_edges([-300, -100, 0, 50, 400])
        scanner.tof_resolution[1][0] = 30.0
    return petsird.Header(scanner=scanner)


def random_lists(scanner, rng, count):
    def some(one, other):
        sizes = [helpers.get_num_detection_bins(scanner, kind) for kind in (one, other)]
        sizes.append(scanner.tof_bin_edges[one][other].number_of_bins())
        return coincidences(rng.integers(0, sizes, (rng.integers(count), 3)))

    return [[some(0, 0)], [some(1, 0), some(1, 1)]]


def busy_blocks(scanner, count):
    """Three event blocks with every kind of list, and every other kind of block between them."""
    rng, when, kinds = np.random.default_rng(1), interval(0, 9000), petsird.TimeBlock
    triple = petsird.TripleEvent(detection_bins=[300, 2, 1], tof_indices=[0, 200])
    matrices = np.empty((2, 3), object)
    for place in np.ndindex(2, 3):
        matrices[place] = [[0.5], [0.25, -1.0]]
    alive = petsird.AliveTimeFractions(
        singles_alive_time_fractions=[rng.random(2 * count, np.float32), np.ones(3, np.float32)],
        module_pair_alive_time_fractions=[[matrices], [matrices[0], matrices[:0]]],
    )
    others = [
        kinds.ExternalSignalTimeBlock(
            petsird.ExternalSignalTimeBlock(time_interval=when, signal_id=999, signal_values=[-1.5])
        ),
        kinds.BedMovementTimeBlock(petsird.BedMovementTimeBlock(transform=transform())),
        kinds.GantryMovementTimeBlock(
            petsird.GantryMovementTimeBlock(transforms=[transform()] * 2)
        ),
        kinds.DeadTimeTimeBlock(petsird.DeadTimeTimeBlock(alive_time_fractions=alive)),
        kinds.SinglesHistogramTimeBlock(
            petsird.SinglesHistogramTimeBlock(
                singles_per_singles_unit_histogram=[[2**64 - 1, 0] * count, []],
                singles_per_detection_bin_histogram=[[1, 1000]],
            )
        ),
    ]
    blocks = []
    for n in range(3):
        block = event_block(
            1100 + 200 * n,
            1300 + 200 * n,
            single_events=[[petsird.SingleEvent(time_offset_in_time_block=2**31)] * count, []],
            prompt_events=random_lists(scanner, rng, count),
            delayed_events=random_lists(scanner, rng, count),
            triple_events=[[[[triple] * 2]]],
            quadruple_events=[[[[[triple]]]]],
        )
        blocks += [block, *others[2 * n : 2 * n + 2]]
    return blocks


def by_the_package(path, name, starts_ms=None):
    """Rows of (first, second, ps), from the package's reader and its expansion of bins."""
    rows = []
    with petsird.BinaryPETSIRDReader(str(path)) as reader:
        scanner = reader.read_header().scanner
        blocks = [block.value for block in reader.read_time_blocks() if block.index == 0]
    for block, pair in itertools.product(blocks, TYPE_PAIRS):
        if starts_ms and block.time_interval.start not in starts_ms:
            continue
        edges = scanner.tof_bin_edges[pair[0]][pair[1]].edges
        for event in getattr(block, name)[pair[0]][pair[1]]:
            row = []
            for kind, number in zip(pair, event.detection_bins, strict=True):
                found = helpers.expand_detection_bin(scanner, kind, number)
                row.append(CRYSTALS.index((kind, found.module_index, found.element_index)))
            rows.append([*row, -edges[event.tof_idx : event.tof_idx + 2].mean() / MM_PER_PS])
    return np.array(rows)


def header_of(path, header):
    return read_header(write_blocks(path, header, []))


def test_crystals_lie_where_the_packages_geometry_puts_them(path):
    stored = generated()
    header = header_of(path, stored)
    assert header.centres.dtype == header.normals.dtype == np.float32
    for crystal, centre, normal in zip(CRYSTALS, header.centres, header.normals, strict=True):
        place = petsird.ExpandedDetectionBin(module_index=crystal[1], element_index=crystal[2])
        box = geometry.get_detecting_box(stored.scanner, crystal[0], place)
        corners = np.array([corner.c for corner in box.corners])
        np.testing.assert_allclose(centre, corners.mean(axis=0), atol=1e-3)
        depth = corners[4] - corners[0]
        np.testing.assert_allclose(normal, depth / np.linalg.norm(depth), atol=1e-4)
    assert header.crystal_mm == pytest.approx((4, 4))
    assert header.calibration == 42
    assert header.energy == {"low_kev": 450, "high_kev": 650, "resolution": 0.8}


@pytest.mark.parametrize(
    "polygon",
    [
        Polygon(along=60),
        Polygon(panels=2, across=40),
        Polygon(crystal_mm=(4, 4, 4)),
        Polygon(crystal_mm=(4, 3, 0)),
    ],
    ids=["long", "wide", "cubes", "flat"],
)
def test_normals_follow_the_depth_whatever_the_order_of_corners(path, polygon):
    stored = polygon_header(polygon)
    module = stored.scanner.scanner_geometry.replicated_modules[0].object
    np.random.default_rng(0).shuffle(module.detecting_elements.object.shape.corners)
    header = header_of(path, stored)
    np.testing.assert_allclose(header.centres, polygon.centres, atol=1e-4)
    np.testing.assert_allclose(header.normals, polygon.normals, atol=1e-5)
    assert header.crystal_mm == pytest.approx(polygon.crystal_mm[:2])


def pair_efficiencies(header):
    """The efficiency of every pair of crystals, by the formula that `PairTable` states."""
    module, within, offset, strides, values = header.pairs
    start, steps = offset[np.ix_(module, module)], strides[np.ix_(module, module)]
    factors = values[start + within[:, None] * steps[..., 0] + within * steps[..., 1]]
    return np.outer(header.efficiencies, header.efficiencies) * np.where(start < 0, 0, factors)


def summed_by_the_package(scanner):
    def bins(kind, module, element):
        windows = range(scanner.event_energy_bin_edges[kind].number_of_bins())
        place = {"module_index": module, "element_index": element}
        expanded = [petsird.ExpandedDetectionBin(**place, energy_index=n) for n in windows]
        return helpers.make_detection_bins(scanner, kind, expanded)

    sums = np.zeros((len(CRYSTALS), len(CRYSTALS)))
    for (j, other), (i, one) in itertools.combinations(enumerate(CRYSTALS), 2):
        sums[i, j] = sum(
            helpers.get_detection_efficiency(scanner, (one[0], other[0]), a, b, False)
            for a, b in itertools.product(bins(*one), bins(*other))
        )
    return sums + sums.T


def uneven(alike, by_energy):
    """Random efficiencies, a dead crystal, and a module that is in coincidence with itself."""
    header, rng = generated(), np.random.default_rng(2)
    stored = header.scanner.detection_efficiencies
    for kind, (modules, size, windows) in enumerate([(6, 4, 3), (3, 3, 2)]):
        spectra = rng.uniform(0.5, 1, (1 if alike else modules, size, windows))
        values = rng.uniform(0.5, 1, (modules, size, 1)) * spectra
        values[1, 2] = 0
        stored.detection_bin_efficiencies[kind] = values.ravel().tolist()
    for one, other in TYPE_PAIRS:
        for table in stored.module_pair_efficiencies_vectors[one][other]:
            block = (1, 1) if by_energy else (3 - one, 3 - other)  # The types have 3 and 2 windows.
            values = rng.uniform(0.5, 1, np.floor_divide(np.shape(table.values), block))
            table.values = np.kron(values, np.ones(block)).tolist()
    stored.module_pair_sgidlut[0][0][2][2] = 1
    return header


@pytest.mark.parametrize(
    ("alike", "by_energy", "room", "exact"),
    [(1, 1, 0, True), (0, 0, 0, True), (0, 1, 2**26, True), (0, 1, 0, False)],
)
def test_merged_efficiencies_are_the_packages_sums(
    path, monkeypatch, alike, by_energy, room, exact
):
    monkeypatch.setattr(efficiencies, "MOST_UNSHARED", room)
    stored = uneven(alike, by_energy)
    header = header_of(path, stored)
    found, truth = pair_efficiencies(header), summed_by_the_package(stored.scanner)
    np.fill_diagonal(found, 0)
    np.testing.assert_allclose(found, truth, rtol=1e-5 if exact else 0.05)
    assert np.allclose(found, truth, rtol=1e-5) == exact
    assert any("approximately" in doubt for doubt in header.doubts) != exact
    assert header.has_pair_values
    assert [part.dtype.str for part in header.pairs] == ["<i4", "<i4", "<i8", "<i4", "<f4"]


def test_absent_efficiencies_count_one(path):
    bare = header_of(path, polygon_header(SMALL, calibration=0.0))
    assert (bare.pairs, bare.has_pair_values, bare.calibration) == (None, False, 1)
    assert bare.efficiencies.tolist() == [1] * 16
    assert (bare.fwhm_ps, bare.tof_bin_ps, bare.exam.half_life_s, bare.position) == (None,) * 4
    assert bare.doubts == ()
    groups = np.roll(np.eye(4, dtype=int), 2, axis=0) - 1
    opposite = header_of(path, polygon_header(SMALL, groups=groups))
    np.testing.assert_array_equal(pair_efficiencies(opposite), np.kron(groups + 1, np.ones((4, 4))))
    assert not opposite.has_pair_values


def test_the_exam_gives_the_times_the_dose_and_the_weight(path):
    stored = polygon_header(SMALL, position="HFS", fluorine=True)
    assert header_of(path, stored).exam == Exam(half_life_s=6586.2)
    stored.exam.start_of_acquisition = petsird.DateTime.parse("2026-03-02T10:00:00")
    stored.exam.patient.patients_weight = 70.1
    (tracer,) = stored.exam.radiopharmaceuticals
    tracer.radiopharmaceutical_start_date_time = petsird.DateTime.parse("2026-03-02T09:00:00")
    tracer.radionuclide_total_dose = 350
    exam = header_of(path, stored).exam
    assert (str(exam.start), exam.waited_s) == ("2026-03-02 10:00:00+00:00", 3600)
    assert (exam.dose_mbq, exam.weight_kg) == (350, 70.1)
    stored.exam.radiopharmaceuticals *= 2
    header = header_of(path, stored)
    assert (header.exam.dose_mbq, "several injections" in str(header.doubts)) == (None, True)


def test_the_exam_gives_position_and_half_life(path):
    stored = polygon_header(SMALL, position="FFP", fluorine=True)
    header = header_of(path, stored)
    assert (header.position, header.exam.half_life_s) == ("FFP", pytest.approx(109.77 * 60))
    stored.exam.radiopharmaceuticals[0].radionuclide_code_sequence.code_value = "1"
    stored.scanner.gantry_alignment = transform(shift=(0, 0, 700))
    header = header_of(path, stored)
    assert header.exam.half_life_s is None
    assert "isotope is unknown" in header.doubts[0] and "alignment" in header.doubts[1]


@pytest.mark.parametrize("piece", [515, 700, 2**20])
def test_events_are_those_that_the_package_reads(path, monkeypatch, piece):
    monkeypatch.setattr(events, "PIECE_BYTES", piece)
    stored = generated()
    # The writer puts a list into one run, and gives each block of an iterator a run of its own.
    blocks = busy_blocks(stored.scanner, 200)
    header = read_header(write_blocks(path, stored, iter(blocks) if piece == 700 else blocks))
    assert header.fwhm_ps == pytest.approx(30 / MM_PER_PS)
    assert any("differ in TOF" in doubt for doubt in header.doubts)
    for frame, starts, taken in [(None, None, (1.1, 1.7)), ((1.101, 1.5), [1300], (1.3, 1.5))]:
        found = read_events(header, frame)
        for pairs, name in [(found.prompts, "prompt_events"), (found.delayeds, "delayed_events")]:
            assert [part.dtype.str for part in pairs] == ["<i4", "<i4", "<f4"]
            truth = by_the_package(path, name, starts)
            np.testing.assert_allclose(np.column_stack(pairs), truth, rtol=1e-6, atol=1e-3)
        assert found.survey.spans_s() == [(1.1, 1.7)]
        assert found.survey.taken_s(frame or (0, 9)) == taken
    for word, doubt in zip(["bed", "gantry", "dead time", "9 triple"], found.doubts, strict=True):
        assert word in doubt


def test_the_generators_own_file_is_read_without_its_partial_tof(path, monkeypatch):
    monkeypatch.setattr(generator, "mtype0_def", TYPES[0])
    monkeypatch.setattr(generator, "mtype1_def", TYPES[1])
    monkeypatch.setattr(generator, "COUNT_RATE", 30.0)
    with path.open("w") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        generator.generate()
    header = read_header(path)
    found, truth = read_events(header), by_the_package(path, "prompt_events")
    np.testing.assert_array_equal(np.column_stack(found.prompts), truth * [1, 1, 0])
    assert (header.position, header.fwhm_ps, len(found.delayeds[0])) == ("HFS", None, 0)
    assert any("TOF is not used" in doubt for doubt in header.doubts)
    assert found.survey.spans_s() == [(0, 0.006)]
    assert "lists of no pair" in found.doubts[0]


def test_a_positive_time_is_nearer_to_the_first_crystal(path):
    stored = polygon_header(SMALL, fwhm_ps=200, tof_bins=101, tof_bin_ps=4)
    ends = SMALL.centres[[9, 0]]
    point = 0.8 * ends[0] + 0.2 * ends[1]
    # The specification stores c (t1 - t2) / 2.
    stored_mm = (np.linalg.norm(point - ends[0]) - np.linalg.norm(point - ends[1])) / 2
    tof = np.digitize(stored_mm, stored.scanner.tof_bin_edges[0][0].edges) - 1
    write_blocks(path, stored, [event_block(0, 1, prompt_events=[[coincidences([[9, 0, tof]])]])])
    header = read_header(path)
    (first,), (second,), (ps,) = read_events(header).prompts
    a, b = header.centres[[first, second]]
    found = (a + b) / 2 + ps * MM_PER_PS * (a - b) / np.linalg.norm(a - b)
    np.testing.assert_allclose(found, point, atol=0.31)
    assert (header.fwhm_ps, header.tof_bin_ps) == pytest.approx((200, 4), rel=1e-4)


def test_frames_of_a_written_polygon(path):
    prompts, delayeds = ([1, 12, 3], [9, 4, 11], [50, 75, -100]), ([2], [10], [0], [2.5])
    write_petsird(path, SMALL, prompts, delayeds, block_edges_s=(0, 1, 2, 3), fwhm_ps=300)
    header = read_header(path)
    early = read_events(header, (0, 2))
    np.testing.assert_allclose(np.column_stack(early.prompts), [[9, 1, -50], [12, 4, 75]], 1e-5)
    assert (len(early.delayeds[0]), early.doubts, early.block_ms.tolist()) == (0, [], [0, 1000])
    assert read_events(header, (2, np.inf)).delayeds[0].tolist() == [10]
    assert (early.survey.spans_s(), early.survey.taken_s((2.5, 9))) == ([(0, 3)], None)
    write_blocks(path, polygon_header(SMALL), [event_block(0, 1000), event_block(3000, 4000)])
    assert read_events(read_header(path)).survey.spans_s() == [(0, 1), (3, 4)]
    write_blocks(path, polygon_header(SMALL), [event_block(0, 3000), event_block(1000, 4000)])
    assert "last 6 s in all, but span 4 s" in read_events(read_header(path)).doubts[0]


def test_files_are_recognised_without_the_package(path, monkeypatch):
    write_blocks(path, polygon_header(SMALL), [])
    monkeypatch.setitem(sys.modules, "petsird", None)
    assert is_petsird(path)
    with pytest.raises(InputError, match=r'pip install "\.\[petsird\]"'):
        read_header(path)
    path.write_bytes(b"yard")
    assert not any(map(is_petsird, [path, path.parent, path.with_name("no"), path / "\0"]))
    with pytest.raises(InputError, match="not a binary PETSIRD file"):
        read_header(path)


def test_other_versions_are_refused_by_name(path, monkeypatch):
    whole = write_blocks(path, polygon_header(SMALL), []).read_bytes()
    path.write_bytes(whole.replace(b'"name":"PETSIRD"', b'"name":"MRDATAS"'))
    with pytest.raises(InputError, match="schema is not PETSIRD's"):
        read_header(path)
    path.write_bytes(whole.replace(b"tofIdx", b"tofBin"))
    with pytest.raises(InputError, match="unknown version"):
        read_header(path)
    schema = petsird.PETSIRDReaderBase.schema.replace("tofIdx", "tofBin")
    monkeypatch.setitem(versions.SCHEMAS, hashlib.sha256(schema.encode()).hexdigest()[:16], "0.1")
    with pytest.raises(InputError, match=r"scan\.petsird: is PETSIRD 0\.1; only 0\.12 is read"):
        read_header(path)


@pytest.mark.parametrize(
    ("row", "change", "cause"),
    [
        ([16, 0, 0], bytes, "detection bin 16, past the last"),
        ([0, 2**32 - 1, 0], bytes, "detection bin 4,294,967,295"),
        ([9, 0, 1], bytes, "TOF bin 1, past the last"),
        ([9, 0, 0], lambda data: data[:-1], "truncated"),
        ([9, 0, 0], lambda data: data[:5] + b"\xff" * 7 + data[5:], "truncated"),
        ([9, 0, 0], lambda data: data[:1] + b"\6" + data[2:], "unknown tag 6"),
        ([9, 0, 0], lambda data: data[:2] + b"\7" + data[3:], "at 7 ms has no valid end"),
        ([9, 0, 0], lambda data: data + b"\0\0", "2 bytes follow"),
        ([9, 0, 0], lambda data: b"\0", "no blocks of events"),
    ],
)
def test_bad_streams_are_refused(path, row, change, cause):
    block = event_block(0, 1, prompt_events=[[coincidences([row])]])
    header = read_header(write_blocks(path, polygon_header(SMALL), [block]))
    whole = path.read_bytes()
    path.write_bytes(whole[: header.first_block] + change(whole[header.first_block :]))
    with pytest.raises(InputError, match=rf"scan\.petsird: .*{cause}"):
        read_events(header)


def modules(scanner):
    return scanner.scanner_geometry.replicated_modules[0].transforms


@pytest.mark.parametrize(
    ("settings", "change", "cause"),
    [
        ({}, lambda s: modules(s).append(transform(shift=(np.nan, 0, 0))), "not finite"),
        ({}, lambda s: modules(s).append(transform(np.zeros((3, 3)))), "not rigid"),
        ({}, lambda s: modules(s).clear(), "has no crystals"),
        ({"fwhm_ps": 300, "tof_bin_ps": -5}, id, "not finite and rising"),
        ({"calibration": np.inf}, id, "calibration factor is inf"),
        ({"efficiencies": np.ones(15)}, id, "15 efficiencies for 16"),
        ({"efficiencies": -np.ones(16)}, id, "negative, not finite"),
        ({"groups": np.zeros((3, 3), int)}, id, "3 rows for 4 modules"),
        ({"groups": np.ones((4, 4), int), "tables": np.ones((1, 4, 4))}, id, "table 1 of only 1"),
        ({"groups": np.zeros((4, 4), int), "tables": np.ones((1, 4, 3))}, id, "is not 4 by 4"),
        ({"tables": np.ones((1, 4, 4))}, id, "without their look-up"),
    ],
)
def test_bad_headers_are_refused(path, settings, change, cause):
    stored = polygon_header(SMALL, **settings)
    change(stored.scanner)
    with pytest.raises(InputError, match=rf"scan\.petsird: .*{cause}"):
        header_of(path, stored)


def test_a_small_file_cannot_ask_for_too_many_crystals(path):
    with pytest.raises(InputError, match="16,810,000 crystals, and at most 16,777,216"):
        header_of(path, polygon_header(Polygon(panels=4100, across=100, along=41)))


def test_damaged_files_are_refused_or_read_within_bounds(path):
    stored = generated()
    tables = stored.scanner.detection_efficiencies.module_pair_efficiencies_vectors
    for one, other in TYPE_PAIRS:  # Few tables leave more of the damage to the file's structure.
        tables[one][other] = tables[one][other][:1]
        lookup = stored.scanner.detection_efficiencies.module_pair_sgidlut[one]
        lookup[other] = [[min(group, 0) for group in row] for row in lookup[other]]
    stored.exam = polygon_header(SMALL, position="HFS", fluorine=True).exam
    sound = read_header(write_blocks(path, stored, busy_blocks(stored.scanner, 8)))
    read_events(sound)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(3), 0
    start = len(petsird.PETSIRDReaderBase.schema) + 11
    for trial in range(400):
        in_header, truncated = trial % 4 == 0, trial % 5 == 0
        span = (start, sound.first_block) if in_header else (sound.first_block, len(whole))
        at, size = rng.integers(*span), rng.integers(1, 6)
        junk = b"\xff" * size if trial % 3 == 0 else rng.bytes(size)
        path.write_bytes(whole[:at] + (b"" if truncated else junk + whole[at + size :]))
        try:
            header = read_header(path) if in_header else sound
            with memory_limit(4 * len(whole)):
                found = read_events(header)
        except InputError as error:
            assert str(error).startswith(str(path)) and "memory" not in str(error).lower()
            refused += 1
            continue
        assert not truncated
        assert np.isfinite([header.centres, header.normals]).all()
        assert (pair_efficiencies(header) >= 0).all()
        for first, second, ps in filter(None, [found.prompts, found.delayeds]):
            assert set(first) | set(second) <= set(range(len(header.centres)))
            assert np.isfinite(ps).all()
    assert 130 < refused < 370


def test_a_stated_size_is_not_allocated(path):
    whole = write_blocks(path, polygon_header(SMALL), []).read_bytes()
    name = len(petsird.PETSIRDReaderBase.schema) + 11  # where the model's name has its length
    path.write_bytes(whole[:name] + b"\xff\xff\xff\x7f" + whole[name + 1 :])
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="header runs past the end"):
            read_header(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()
