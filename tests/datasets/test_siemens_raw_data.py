from contextlib import suppress

import numpy as np
import pytest
import siemens_files as files
from scan_reading import dataset_from, scan_of
from siemens_files import BINS, PLANES, VIEWS

import sdprecon
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.events import sorted_keys
from sdprecon.errors import InputError
from sdprecon.formats.siemens import listmode
from sdprecon.geometry.layout import Segment

SIZE = BINS * VIEWS * PLANES
# The two rings of each stored plane: ring differences 0, -1, +1, -2, +2.
RINGS = np.array(
    [(a + max(-k, 0), a + max(k, 0)) for k in (0, -1, 1, -2, 2) for a in range(64 - abs(k))]
)
MCT = {"%axial compression": 11, "%maximum ring difference": 5, "%number of TOF time bins": 13}


def read(scanner=None, **input):
    return dataset_from(ScannerSection(**scanner or {}), MeasuredInput(**input), threads=2)


def detectors(view, signed):
    return (view + signed // 2) % 504, (view - (signed + 1) // 2 + 252) % 504


@pytest.fixture
def addresses():
    return np.random.default_rng(0).integers(SIZE, size=(200, 30))


@pytest.mark.parametrize(
    "binning",
    [{}, {"span": 1}, {"span": 3, "view_mashing": 4}, {"span": 1, "max_ring_difference": 1}],
)
def test_a_list_bins_as_its_crystals_do(tmp_path, addresses, binning, monkeypatch):
    monkeypatch.setattr(listmode, "PIECE_WORDS", 1001)
    data = read(binning, events=files.write_list(tmp_path, files.timed(addresses)))
    plane, view, radial = np.unravel_index(addresses.ravel(), (PLANES, VIEWS, BINS))
    one, other = detectors(view, radial - BINS // 2)
    np.save(tmp_path / "e.npy", np.stack([RINGS[plane, 0], one, RINGS[plane, 1], other], axis=1))
    scanner = {"preset": "mmr", "bins": BINS, "max_ring_difference": 2} | binning
    expected = read(scanner, events=tmp_path / "e.npy").measurement
    assert data.measurement.layout == expected.layout and expected.counts.sum() > 3000
    np.testing.assert_array_equal(data.measurement.counts, expected.counts)
    assert data.files == (tmp_path / "scan.l.hdr", tmp_path / "scan.l")
    assert (data.unit, data.energy.low_kev) == ("counts/mm", 430)
    assert data.grid.voxel_mm == pytest.approx([6.26, 6.26, 6.09], abs=0.01)


def test_delayeds_become_randoms_unless_those_are_given(tmp_path, addresses):
    live = 9 * BINS + BINS // 2 + 2 + BINS * VIEWS * (addresses % PLANES)  # detectors 10 and 260
    path = files.write_list(tmp_path, files.timed(addresses, live[:, :10]))
    assert read(events=path).measurement.background.sum() == pytest.approx(2000, rel=1e-3)
    assert not read(events=path, randoms=0).measurement.background.any()


def test_tof_bins_alternate_about_the_middle(tmp_path, monkeypatch):
    monkeypatch.setattr(sorted_keys, "_LEAST_WAITING", 2)
    monkeypatch.setattr(listmode, "PIECE_WORDS", 3)
    lines = BINS * 168 * 109
    words = files.timed([[777 + place * lines for place in (0, 1, 1, 2, 11, 12, 12, 12)]])
    path = files.write_list(tmp_path, words, 1104, **MCT, **{"%number of views": 168})
    tof = read(events=path).measurement.tof
    assert (tof.bins.tof_bin.tolist(), tof.counts.tolist()) == ([0, 5, 6, 7, 12], [3, 1, 1, 2, 1])
    summed = read({"tof": False}, events=path).measurement
    assert summed.tof is None and summed.counts[777 // BINS, 777 % BINS, 0] == 8
    assert read({"tof": {"mashing": 13}}, events=path).measurement.tof.counts.tolist() == [8]
    with pytest.raises(InputError, match=r"span 11 .* not split"):
        read({"span": 1}, events=path)


def containers(folder, addresses):
    text, payload = files.list_header(), files.timed(addresses).tobytes()
    contents = {
        "a.dcm": files.dicom(text, payload),
        "b.IMA": files.dicom(text, payload, csa=True, implicit=True),
        "c.dcm": files.dicom(text),
        "c.bf": payload,
        "d.ptd": files.ptd(text, payload),
        "e.dcm": files.dicom(text, bytes(352)),
        "e.bf": payload,
        "f.IMA": files.dicom(text, payload[:400]),
        "f.IMA.bf": payload,
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in contents]


def test_every_container_gives_the_same_counts(tmp_path, addresses):
    expected = read(events=files.write_list(tmp_path, files.timed(addresses))).measurement.counts
    for path in [tmp_path / "scan.l", *containers(tmp_path, addresses)]:
        np.testing.assert_array_equal(sdprecon.open_dataset(path).counts, expected)


def test_a_placeholder_is_not_taken_for_the_data(tmp_path, addresses):
    containers(tmp_path, addresses)
    (tmp_path / "e.bf").unlink()
    with pytest.raises(InputError, match=r"its data file, e\.bf, is not beside it"):
        read(events=tmp_path / "e.dcm")


def bed(start, end, translation=""):
    keys = {"start horizontal bed position (mm)": start, "end horizontal bed position (mm)": end}
    return keys | {"horizontal bed translation": translation}


@pytest.mark.parametrize(
    "keys", [bed(1000, 1100, "continuous"), bed(5, 5, "Continuous"), bed(0, 9)]
)
def test_a_moving_bed_is_refused(tmp_path, keys):
    with pytest.raises(InputError, match=r"scan\.l\.hdr.* horizontal bed .*continuous bed motion"):
        read(events=files.write_list(tmp_path, files.timed([[0]]), **keys))
    with pytest.raises(InputError, match="continuous bed motion"):
        read(counts=write_sinogram(tmp_path, np.zeros(2), **keys))


def test_other_signs_of_a_moving_bed_are_doubted(tmp_path):
    def doubts(places, **keys):
        words = [*files.timed([[0]]), *(0xC4000000 + place % 2**20 for place in places)]
        found = read({"view_mashing": 12}, events=files.write_list(tmp_path, words, **keys)).doubts
        return " ".join(doubt for doubt in found if " bed " in doubt)

    assert not doubts([-10, 10], **bed(-19, -19, "stepped"))
    assert "the bed moved 30 mm" in doubts([-1000, 2000])
    assert "from 0 to 150 mm in steps" in doubts([], **bed(0, 150, "stepped"))


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.dcm", "is truncated"), ("c.bf", "middle of a 4-byte word"), ("d.ptd", "may be truncated")],
)
def test_a_cut_file_is_refused(tmp_path, addresses, command, name, message):
    containers(tmp_path, addresses)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-101])
    assert message in command.refusal("info", name)


def test_altered_files_are_read_or_refused(tmp_path, addresses):
    random, refused = np.random.default_rng(1), 0
    paths = [files.write_list(tmp_path, files.timed(addresses[:2])), tmp_path / "scan.l"]
    for path in [*paths, *containers(tmp_path, addresses[:2])]:
        whole = path.read_bytes()
        for attempt in range(8):
            altered = np.frombuffer(whole, np.uint8).copy()
            altered[random.integers(len(whole), size=3)] = random.integers(256, size=3)
            path.write_bytes(altered[: random.integers(len(whole)) if attempt % 2 else None].data)
            refused += 1
            with suppress(InputError):
                read({"view_mashing": 12}, events=path, randoms=0, frame_s=[0, 0.001])
                refused -= 1
        path.write_bytes(whole)
    assert 30 < refused < 88


def write_sinogram(folder, values, **keys):
    values.astype("<i2").tofile(folder / "scan.s")
    described = {
        **files.SMALL,
        **{f"matrix size [{n}]": size for n, size in enumerate((BINS, VIEWS, PLANES), 1)},
        "number format": "signed integer",
        "!number of bytes per pixel": 2,
        "image data byte order": "LITTLEENDIAN",
        "number of scan data types": 2,
        "scan data type description [1]": "prompts",
        "scan data type description [2]": "randoms",
        "data offset in bytes [2]": 2 * SIZE,
        "!image duration (sec)": 0.2,
    }
    (folder / "scan.s.hdr").write_text(files.header("sinogram subheader", **described | keys))
    return folder / "scan.s.hdr"


@pytest.mark.parametrize("binning", [{}, {"span": 3, "view_mashing": 7}])
def test_a_sinogram_equals_the_list_of_its_events(tmp_path, addresses, binning):
    kinds = addresses[:, :20], addresses[:, 20:]
    values = np.stack([np.bincount(kind.ravel(), minlength=SIZE) for kind in kinds])
    listed = read(binning, events=files.write_list(tmp_path, files.timed(*kinds)), calibration=3)
    stored = read(binning, counts=write_sinogram(tmp_path, values), calibration=3)
    assert stored.unit == "Bq/ml" and stored.measurement.background.any()
    assert stored.grid.voxel_mm == pytest.approx([4.18, 4.18, 2.03], abs=0.01)
    for name in ("counts", "factors", "background"):
        np.testing.assert_array_equal(*(getattr(d.measurement, name) for d in (stored, listed)))


def test_a_tof_sinogram_has_its_delayeds_after_the_last_bin(tmp_path):
    values = np.zeros((14, 109, 12, BINS))
    values[1, 5, 7, 3], values[12, 5, 7, 3], values[13, 5, 7, 3] = 2, 3, 40
    sizes = {"matrix size [2]": 12, "matrix size [3]": 109}
    keys = (
        MCT | sizes | {"!originating system": 1104, "data offset in bytes [2]": 26 * values[0].size}
    )
    data = read(counts=write_sinogram(tmp_path, values, **keys)).measurement
    assert (data.tof.bins.tof_bin.tolist(), data.tof.counts.tolist()) == ([0, 7], [3, 2])
    assert data.counts[7, 3, 5] == 5 and data.background.sum() == pytest.approx(40, rel=1e-3)


def write_mct_sinogram(folder, values, order=range(14), **keys):
    """As in the mCT's own headers, each TOF bin is a data type. They lie in the file in `order`."""
    described = MCT | {"!originating system": 1104, "number of scan data types": 14}
    described |= {"matrix size [2]": 6, "matrix size [3]": 109}
    for place, n in enumerate(order):
        described[f"scan data type description [{n + 1}]"] = "prompts" if n < 13 else "randoms"
        described[f"data offset in bytes [{n + 1}]"] = 2 * place * values[0].size
    return write_sinogram(folder, values[list(order)], **described | keys)


@pytest.mark.parametrize("order", [range(14), range(13, -1, -1)])
def test_each_tof_bin_may_be_a_data_type(tmp_path, order):
    values = np.random.default_rng(3).poisson(0.3, (14, 109, 6, BINS))
    data = read(counts=write_mct_sinogram(tmp_path, values, order)).measurement
    found = np.zeros((6 * BINS, 109, 13))
    paths = np.repeat(np.arange(6 * BINS), np.diff(data.tof.bins.starts))
    found[paths, data.tof.bins.plane, data.tof.bins.tof_bin] = data.tof.counts
    ascending = values[[12, 10, 8, 6, 4, 2, 0, 1, 3, 5, 7, 9, 11]].reshape(13, 109, -1)
    np.testing.assert_array_equal(found, ascending.T)
    live = data.factors.transpose(2, 0, 1) > 0
    assert data.background.sum() == pytest.approx(values[13][live].sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scan data type description [13]": "randoms"}, "12 of them are prompts, but .* is 13"),
        ({"data offset in bytes [5]": 0}, r"\[5\]: data type 1 begins there too"),
        ({"data offset in bytes [5]": 10**12}, "bytes of prompts from byte"),
        ({"number of scan data types": 10**9}, "at most 1024 are read"),
    ],
)
def test_wrong_data_types_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        read(counts=write_mct_sinogram(tmp_path, np.zeros((14, 109, 6, BINS)), **keys))


def test_altered_sinogram_headers_are_read_or_refused(tmp_path):
    path = write_mct_sinogram(tmp_path, np.ones((14, 109, 6, BINS)))
    refused = files.refusals(path, lambda: read({"tof": False}, counts=path, randoms=0), 40)
    assert 10 < refused < 40


VISION = {"%axial compression": 19, "%maximum ring difference": 9, "%number of projections": 240}


@pytest.mark.parametrize(
    ("stored", "binning", "views"),
    [
        (50, {}, 50),
        (50, {"views": 25}, 25),
        (50, {"view_mashing": 1}, 50),
        (50, {"preset": "vision", "view_mashing": 2}, 25),
        (50, {"view_mashing": 6}, 10),
        (399, {}, 50),
        (399, {"view_mashing": 7}, 57),
    ],
)
def test_merging_the_visions_views_leaves_a_point_in_its_place(tmp_path, stored, binning, views):
    # STIR has the first of 50 views at 0.0324 rad, so they begin half a step before that.
    angles = 0.0324 - np.pi / 100 + (np.arange(399 * 50) + 0.5) * np.pi / (399 * 50)
    radial = np.rint(np.arcsin(150 * np.cos(angles) / 417) * 798 / np.pi).astype(int) + 120
    addresses = (80 * stored + np.arange(len(angles)) * stored // len(angles)) * 240 + radial
    keys = VISION | {"%number of views": stored}
    data = read(binning, events=files.write_list(tmp_path, files.timed([addresses]), 1208, **keys))
    layout, counts = data.measurement.layout, data.measurement.counts[..., 80]
    normals = np.stack([np.cos(layout.angles()), np.sin(layout.angles())], axis=1)
    x, y = np.linalg.lstsq(normals, counts @ layout.radial_mm() / counts.sum(axis=1))[0]
    assert layout.views == views and (x, y) == pytest.approx((150, 0), abs=0.7)
    assert any("so 5 are merged" in doubt for doubt in data.doubts) == (views == 10)


def test_the_visions_norm_has_a_row_for_each_pair_of_rings(tmp_path):
    random = np.random.default_rng(4)
    norm, parts = files.write_norm(tmp_path, random, 1208, files.VISION_NORM)
    geometric, interference, crystals, axial = parts
    crystals = crystals * (np.arange(798) % 21 > 0)
    keys = VISION | {"%maximum ring difference": 28, "%number of views": 50}
    keys["%number of projections"] = 4
    events = files.write_list(tmp_path, files.timed([[0]]), 1208, **keys)
    data = read(events=events, normalisation=norm)
    differences = [0, *(sign * k for k in range(1, 80) for sign in (-1, 1))]
    rows = [(a + max(-k, 0), a + max(k, 0)) for k in differences for a in range(80 - abs(k))]
    for view, radial, plane in random.integers((49, 4, 139), size=(10, 3)):
        signed, expected = radial - 2, 0
        for row, (first, second) in enumerate(rows):
            if -28 <= second - first <= -10 and first + second == plane + 10:
                fine = np.arange(8 * view, 8 * view + 8)
                one, other = (fine + signed // 2) % 798, (fine - (signed + 1) // 2 + 399) % 798
                pairs = crystals[first, one] * crystals[second, other]
                lines = pairs @ interference[260 + signed, fine % 21]
                expected += lines * geometric[row, 260 + signed] / axial[row]
        assert data.measurement.factors[view, radial, plane] == pytest.approx(expected, rel=1e-5)


def test_wrong_sinograms_are_refused(tmp_path):
    values = np.ones(2 * SIZE)
    with pytest.raises(InputError, match=r"%compression: .*intfcompr"):
        read(counts=write_sinogram(tmp_path, values, **{"%compression": "on"}))
    with pytest.raises(InputError, match=r"describes [\d,]+ bytes of randoms"):
        read(counts=write_sinogram(tmp_path, values[:-1]))
    with pytest.raises(InputError, match="a Siemens sinogram, which goes under counts"):
        read(events=tmp_path / "scan.s.hdr")


def test_efficiencies_are_sums_over_crystal_pairs(tmp_path, addresses):
    random = np.random.default_rng(2)
    norm, (geometric, interference, crystals, axial) = files.write_norm(tmp_path, random)
    crystals = np.roll(crystals, 1, axis=1) * (np.arange(504) % 9 > 0)
    events = files.write_list(tmp_path, files.timed(addresses))
    factors = read({"view_mashing": 3}, events=events, normalisation=norm).measurement.factors
    for view, radial, plane in random.integers(factors.shape, size=(40, 3)):
        signed, expected = radial - BINS // 2, 0
        for fine in range(3 * view, 3 * view + 3):
            one, other = detectors(fine, signed)
            for first, second in RINGS[RINGS.sum(axis=1) == plane]:
                pair = crystals[first, one] * crystals[second, other] / axial[plane]
                expected += (
                    pair * geometric[plane, 172 + signed] * interference[172 + signed, fine % 9]
                )
        assert factors[view, radial, plane] == pytest.approx(expected, rel=1e-5)


def test_wrong_norm_files_are_refused(tmp_path):
    norm, _ = files.write_norm(tmp_path, np.random.default_rng(0))
    mct = files.write_list(tmp_path, files.timed([[0]]), 1104, **MCT, **{"%number of views": 12})
    with pytest.raises(InputError, match=r"norm\.n\.hdr: is of another scanner: it has 64 rings"):
        read(events=mct, normalisation=norm)
    mmr, whole = files.write_list(tmp_path, files.timed([[0]])), (tmp_path / "norm.n").read_bytes()
    for content, message in ((whole[:-4], "is truncated"), (b"\xff" * len(whole), "is damaged")):
        (tmp_path / "norm.n").write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(events=mmr, normalisation=norm)


@pytest.mark.parametrize(
    ("preset", "shape", "outermost"),
    [
        ("mmr", (252, 344, 837), Segment(50, 60, 27)),
        ("mct", (168, 400, 621), Segment(39, 49, 31)),
        ("vision", (50, 520, 815), Segment(67, 79, 25)),
    ],
)
def test_presets_have_the_scanners_own_sinograms(preset, shape, outermost):
    layout = ScannerSection(preset=preset).layout()
    assert (layout.shape, layout.segments[-1]) == (shape, outermost)


def test_gaps_are_dead_without_a_norm_file(tmp_path):
    scanner = {"preset": "mct", "span": 1, "max_ring_difference": 0, "view_mashing": 1, "bins": 3}
    np.save(tmp_path / "counts.npy", np.ones((336, 3, 55)))
    middle = read(scanner, counts=tmp_path / "counts.npy").measurement.factors[:, 1]
    assert np.flatnonzero(middle[1] == 0).tolist() == [13, 27, 41]
    assert np.flatnonzero(middle[:, 0] == 0).tolist() == list(range(0, 336, 14))


def test_real_headers_describe_the_mmr(shared_data, command):
    folder = shared_data / "mmr-norm"
    geometry = scan_of(None, MeasuredInput(events=folder / "list.l.hdr")).geometry
    assert geometry.layout == ScannerSection(preset="mmr").layout()
    assert "is not beside it" in command.json("info", folder / "list.l.hdr")["doubts"][0]
    assert command.json("info", folder / "norm.n.hdr")["model"] == "mMR"


@pytest.mark.slow
def test_the_measured_list_and_norm_give_stirs_values(shared_data, tmp_path):
    events = shared_data / "mmr-listmode" / "PET_ACQ_small.l.hdr.STIR"
    norm, path = shared_data / "mmr-norm" / "norm.n.hdr", tmp_path / "scan.yaml"
    path.write_text(f"input: {{events: '{events}', normalisation: '{norm}', randoms: 0}}")
    data, stir = sdprecon.open_dataset(path), np.load(norm.with_name("stir_span11.npz"))
    bins, counts = np.unique(stir["prompts"], return_counts=True)
    assert np.count_nonzero(data.counts) == len(bins)
    np.testing.assert_array_equal(data.counts.ravel()[bins], counts)
    np.testing.assert_allclose(
        data.factors.ravel()[stir["sample"]], stir["efficiency"], 1e-5, 1e-15
    )
    assert "the list has 254,816 words and 0.613 s" in data.doubts[0]
    delayeds = (
        scan_of(None, MeasuredInput(events=events))
        ._count(None, False, None, [])
        .delayeds[0]
        .ravel()
    )
    bins, counts = np.unique(stir["delayeds"], return_counts=True)
    assert np.array_equal(delayeds[bins], counts) and np.count_nonzero(delayeds) == len(bins)
