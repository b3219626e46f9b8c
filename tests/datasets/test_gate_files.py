from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import yaml
from gate_files import (
    ACTOR,
    GATE_9,
    OFFLINE,
    RING,
    SOURCE,
    as_pairs,
    as_singles,
    photon_pairs,
    read,
    ring_table,
    write_root,
)
from scan_reading import read_dataset

import sdprecon
from sdprecon.datasets.readers import gate, gate_singles
from sdprecon.datasets.sources import read_layout
from sdprecon.errors import InputError


def point_source(count=4000, seed=0, spelling=GATE_9):
    return as_pairs(spelling, *photon_pairs(count, seed))


@pytest.mark.parametrize(
    ("spelling", "singles"),
    [(GATE_9, False), (ACTOR, False), (OFFLINE, False), (GATE_9, True), (ACTOR, True)],
)
def test_every_tof_bin_lies_on_the_source(tmp_path, monkeypatch, spelling, singles):
    for module in (gate, gate_singles):
        monkeypatch.setattr(module, "CHUNK", 1500)
    places, times = photon_pairs()
    times += 3600
    if singles:
        trees = {"Singles": as_singles(spelling, np.vstack(places), times.ravel())}
    else:
        trees = {"Coincidences": as_pairs(spelling, places, times)}
    scanner = {"tof": {"fwhm_ps": 80}, "view_offset_deg": 20, "coincidence_window_ns": 3}
    dataset = read(write_root(tmp_path / "a.root", **trees), scanner)
    exam = dataset.exam
    assert (exam.clock_start_s, *exam.times_s) == pytest.approx((3600, 0, 10), abs=0.01)
    data = dataset.measurement
    layout, bins = data.layout, data.tof.bins
    view, radial = np.divmod(np.repeat(np.arange(96 * 121), np.diff(bins.starts)), 121)
    phi, s = layout.angles()[view], layout.radial_mm()[radial]
    t = (bins.tof_bin - (layout.tof.bins - 1) / 2) * layout.tof.bin_mm
    slope = layout.slopes()[radial, layout.segment_of_plane()[bins.plane]]
    x, y = s * np.cos(phi) + t * np.sin(phi), s * np.sin(phi) - t * np.cos(phi)
    errors = np.stack([x, y, layout.axial_mm()[bins.plane] - t * slope], axis=1) - SOURCE
    assert data.tof.counts.sum() == 4000
    assert (np.abs(errors).max(axis=0) < [5, 5, 11]).all()
    assert np.abs(np.average(errors, axis=0, weights=data.tof.counts)).max() < 0.7


def test_frames_and_delayeds(tmp_path):
    path = write_root(tmp_path / "a.root", Coincidences=point_source(), delay=point_source(400, 1))
    whole, frame = read(path), read(path, frame_s=[5, 10], half_life_s=5)
    assert whole.measurement.background.sum() == pytest.approx(400, rel=1e-3)
    assert frame.measurement.counts.sum() == 2000
    assert frame.measurement.background.sum() == pytest.approx(200, rel=1e-3)
    assert frame.measurement.factors.max() == pytest.approx(5 / np.log(2) / 4)
    assert any("no half-life" in doubt for doubt in read(path, frame_s=[0, 1]).doubts)
    with pytest.raises(InputError, match=r"lies outside a\.root, which runs from"):
        read(path, frame_s=[11, 12])


@pytest.mark.parametrize(
    ("scanner", "words"),
    [({}, None), ({"radius_mm": 230}, "mean radius of 200 mm"), ({"rings": 4}, "from -40 to 40")],
)
def test_positions_that_do_not_fit_are_doubted(tmp_path, scanner, words):
    doubts = read(write_root(tmp_path / "a.root", Coincidences=point_source()), scanner).doubts
    assert [words in doubt for doubt in doubts if "photons" in doubt] == [True] * bool(words)


@pytest.mark.parametrize("kind", ["rings", "one ring", "wrong radius", "table", "small table"])
def test_photons_in_no_crystal_are_left_out_and_counted(tmp_path, kind):
    places, times = photon_pairs()
    size = 0.08 if kind == "small table" else 1
    scanner = {"one ring": {"rings": 1}, "wrong radius": {"radius_mm": 170}}.get(kind, {})
    if "table" in kind:
        scanner = ring_table(tmp_path, size)

    def dataset(places, times):
        pairs = as_pairs(ACTOR, places * size, times)
        return read(write_root(tmp_path / "a.root", Coincidences=pairs, Delayeds=pairs), scanner)

    clean = dataset(places[:, 600:], times[:, 600:])
    places[0, :400] = places[1, 300:600] = 0
    found = dataset(places, times)
    assert found.measurement.counts.sum() == 3400
    np.testing.assert_array_equal(found.measurement.counts, clean.measurement.counts)
    np.testing.assert_array_equal(found.measurement.background, clean.measurement.background)
    (doubt,) = set(found.doubts) - set(clean.doubts)
    assert "600 of 4,000 events have a photon far from every crystal" in doubt
    assert doubt.endswith("in 600 it is at (0, 0, 0), which stands for no crystal")
    radii = [doubt for doubt in found.doubts if "mean radius" in doubt]
    assert ["radius of 200 mm" in doubt for doubt in radii] == [True] * (kind == "wrong radius")


def test_a_radius_in_cm_is_told_the_true_one(tmp_path):
    path = write_root(tmp_path / "a.root", Coincidences=point_source())
    said = " ".join(read(path, {"radius_mm": 20}).doubts)
    assert "mean radius of 200 mm" in said
    assert "4,000 of 4,000 events have a photon far from every crystal" in said


def test_coincidences_that_are_not_used_are_named(tmp_path):
    places, times = photon_pairs(100)
    path = write_root(
        tmp_path / "a.root",
        Coincidences=point_source(300),
        Randoms=point_source(50),
        Empty=as_pairs(GATE_9, places[:, :0], times[:, :0]),
        Singles=as_singles(GATE_9, np.vstack(places), times.ravel()),
    )

    def said(source=path, scanner=None, **input):
        return " ".join(doubt for doubt in read(source, scanner, **input).doubts if "tree" in doubt)

    assert "the tree Coincidences, and the coincidences in Randoms are not used" in said()
    assert not said(delayeds={"file": path, "variable": "Randoms"})
    window = {"coincidence_window_ns": 3}
    assert "give `variable: Singles`" in said(scanner=window)
    singles = {"file": path, "variable": "Singles"}
    assert "in Coincidences, Randoms are not used" in said(singles, window)


def test_one_of_several_trees_of_delayeds_can_be_named(tmp_path):
    trees = {"Coincidences": point_source(), "delay": point_source(90), "delay2": point_source(400)}
    path = write_root(tmp_path / "a.root", **trees)
    with pytest.raises(InputError, match="several trees of delayeds: delay, delay2; name one"):
        read(path)
    data = read(path, delayeds={"file": path, "variable": "delay2"}).measurement
    assert data.background.sum() == pytest.approx(400, rel=1e-3)


def test_times_that_are_too_coarse_for_tof_are_doubted(tmp_path):
    for kind in (np.float64, np.float32):
        columns = {k: v.astype(kind) for k, v in point_source(50, spelling=ACTOR).items()}
        path = write_root(tmp_path / "a.root", Coincidences=columns)
        doubts = read(path, {"tof": {"fwhm_ps": 400}}).doubts
        assert any("too coarse for scanner.tof" in d for d in doubts) == (kind is np.float32)


def write_ball(path):
    """A MetaImage on the axes of GATE's world, of water within 20 mm of `SOURCE`."""
    z, y, x = np.meshgrid(*[np.arange(-78.0, 80, 4)] * 3, indexing="ij")
    inside = np.linalg.norm(np.stack([x, y, z], axis=-1) - SOURCE, axis=-1) < 20
    header = (
        "ObjectType = Image\nNDims = 3\nBinaryData = True\nOffset = -78 -78 -78\n"
        "ElementSpacing = 4 4 4\nDimSize = 40 40 40\nElementType = MET_FLOAT\n"
        "ElementDataFile = LOCAL\n"
    )
    path.write_bytes(header.encode() + (0.096 * inside).astype("<f4").tobytes())
    return {"file": str(path), "unit": "1/cm"}


@pytest.mark.parametrize("table", [False, True], ids=["rings", "table"])
@pytest.mark.parametrize(
    "form",
    ["GATE", *(pytest.param(form, marks=pytest.mark.slow) for form in ("positions", "crystals"))],
)
def test_reverse_z_puts_the_events_on_a_map_of_gates_world(tmp_path, table, form):
    places, times = photon_pairs(500)
    # The table leaves out the first ring, so it is not its own mirror image.
    scanner = ring_table(tmp_path, first_ring=1) if table else RING
    if form == "GATE":
        events = str(write_root(tmp_path / "a.root", Coincidences=as_pairs(ACTOR, places, times)))
    else:
        x, y, z = places.transpose(2, 1, 0)
        ring = np.floor(z / 20 + 4) - table
        numbers = ring * 192 + np.rint(np.arctan2(x, -y) * 96 / np.pi) % 192
        np.save(tmp_path / "a.npy", numbers if form == "crystals" else np.hstack(places))
        columns = "crystal1 crystal2" if form == "crystals" else "x1 y1 z1 x2 y2 z2"
        events = {"file": "a.npy", "columns": columns}
    path, ball = tmp_path / "scan.yaml", write_ball(tmp_path / "mu.mha")

    def found(attenuation_map=ball, **keys):
        """The median path of the events through the ball in mm, and whether the key is named."""
        input = {"events": events, "attenuation_map": attenuation_map}
        path.write_text(yaml.safe_dump({"scanner": scanner | keys, "input": input}))
        dataset = read_dataset(path)
        data, named = dataset.measurement, any("scanner.reverse_z" in d for d in dataset.doubts)
        assert repr(read_layout(path)[0].crystals) == repr(data.layout.crystals)
        if table:
            assert data.events.counts.sum() == 500
            survival = data.events.detection.survival(data.events.lines(False))
        else:
            survival = data.factors[data.counts > 0]
        return -np.log(np.median(survival)) / 0.0096, named

    # The rings are 20 mm thick, so the paths are somewhat shorter than the diameter.
    assert found(reverse_z=True) == (pytest.approx(35, abs=5), False)
    assert found(reverse_z=False) == (pytest.approx(0, abs=1), False)
    assert found() == (pytest.approx(0, abs=1), form == "GATE")
    assert not found(None)[1]


def test_bad_files_are_refused(tmp_path):
    columns, path = point_source(50), tmp_path / "a.root"
    with pytest.raises(InputError, match="none of the positions that GATE 9 or 10 writes"):
        read(write_root(path, Coincidences={"time1": columns["time1"]}))
    partial = point_source(50, spelling=OFFLINE)
    del partial["PostPosition_Z2"]
    with pytest.raises(InputError, match="has no PostPosition_Z2, which place the events"):
        read(write_root(path, Coincidences=partial))
    with pytest.raises(InputError, match="holds Singles, not 'Coincidences'"):
        read(write_root(path, Singles={"time": columns["time1"]}))
    with pytest.raises(InputError, match="globalPosZ1 does not hold one finite number"):
        read(write_root(path, Coincidences=columns | {"globalPosZ1": np.full(50, np.nan)}))
    del columns["time2"]
    with pytest.raises(InputError, match=r"has no time2, which scanner\.tof needs"):
        read(write_root(path, Coincidences=columns), {"tof": {"fwhm_ps": 400}})


@pytest.mark.parametrize("spelling", [GATE_9, ACTOR, None], ids=["9", "10", "singles"])
def test_cut_or_altered_files_are_read_or_refused(tmp_path, spelling):
    (places, times), random, path = photon_pairs(50), np.random.default_rng(0), tmp_path / "a.root"
    if spelling:
        write_root(path, Coincidences=as_pairs(spelling, places, times))
    else:
        write_root(path, Singles=as_singles(ACTOR, np.vstack(places), times.ravel()))
    whole, accepted = path.read_bytes(), 0
    for attempt in range(12):
        altered = np.frombuffer(whole, np.uint8).copy()
        altered[random.integers(len(whole), size=4)] = 255
        path.write_bytes(altered[: random.integers(len(whole)) if attempt % 2 else None].data)
        with suppress(InputError):
            accepted += read(path, {"coincidence_window_ns": 3}).measurement.counts.sum() == 50
    assert accepted < 10


@pytest.mark.slow
def test_gates_line_sources_come_out_where_they_were(shared_data, command):
    columns = dict(np.load(shared_data / "gate-coincidences" / "gate_9.0.npz"))
    write_root("gate.root", Coincidences=columns)
    Path("gate.yaml").write_text(
        "scanner: {detectors: 720, radius_mm: 467, bins: 101, view_mashing: 4}\n"
        "image: {shape: 61, voxel_mm: 2}\ninput: {events: gate.root}"
    )
    image = sdprecon.reconstruct("gate.yaml", settings={"algorithm.name": "osem"}).image()
    values = image.data[..., 0]
    for half, y_mm in ((np.s_[:, :30], -20), (np.s_[:, 31:], 20)):
        x, y = (2.0 * (index[half] - 30) for index in np.indices(values.shape))
        bright = values[half] * (values[half] > 0.2 * values[half].max())
        centre = [np.average(x, weights=bright), np.average(y, weights=bright)]
        np.testing.assert_allclose(centre, [0, y_mm], atol=1.5)
