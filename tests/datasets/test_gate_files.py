from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import uproot
from scan_reading import dataset_from

import sdprecon
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.datasets.readers import gate
from sdprecon.errors import InputError

RING = {"detectors": 192, "radius_mm": 200, "rings": 8, "ring_pitch_mm": 20, "bins": 121}
SOURCE = np.array([50.0, -30.0, 25.0])


def point_source(count=4000, seed=0):
    """Photon pairs from `SOURCE` over 10 s, as an ideal cylinder of `RING` detects them."""
    random = np.random.default_rng(seed)
    angle, slope = random.uniform(0, 2 * np.pi, count), random.uniform(-0.2, 0.2, count)
    towards = np.stack([np.cos(angle), np.sin(angle), slope], axis=1)
    along, time, columns = towards[:, :2] @ SOURCE[:2], np.linspace(0, 10, count, False), {}
    for photon, sign in (("1", 1), ("2", -1)):
        reach = sign * np.sqrt(along**2 + 200**2 - SOURCE[:2] @ SOURCE[:2]) - along
        for axis, values in zip("XYZ", (SOURCE + reach[:, None] * towards).T, strict=True):
            columns[f"globalPos{axis}{photon}"] = values.astype(np.float32)
        columns[f"time{photon}"] = time + np.abs(reach) * np.hypot(1, slope) / 299_792_458e3
    return columns


def write_root(path, **trees):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            file.mktree(name, {key: values.dtype for key, values in columns.items()})
            file[name].extend(columns)
    return path


def read(path, scanner=None, **input):
    section = ScannerSection(**RING | (scanner or {}))
    return dataset_from(section, MeasuredInput(events=path, **input))


def test_every_tof_bin_lies_on_the_source(tmp_path, monkeypatch):
    monkeypatch.setattr(gate, "CHUNK", 1500)
    path = write_root(tmp_path / "a.root", Coincidences=point_source())
    data = read(path, {"tof": {"fwhm_ps": 80}, "view_offset_deg": 20}).measurement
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


def test_bad_files_are_refused(tmp_path):
    columns, random, path = point_source(50), np.random.default_rng(0), tmp_path / "a.root"
    with pytest.raises(InputError, match="holds Singles, not 'Coincidences'"):
        read(write_root(path, Singles={"time": columns["time1"]}))
    with pytest.raises(InputError, match="globalPosZ1 does not hold one finite number"):
        read(write_root(path, Coincidences=columns | {"globalPosZ1": np.full(50, np.nan)}))
    del columns["time2"]
    with pytest.raises(InputError, match=r"has no time2, which scanner\.tof needs"):
        read(write_root(path, Coincidences=columns), {"tof": {"fwhm_ps": 400}})
    whole, accepted = path.read_bytes(), 0
    for attempt in range(12):
        altered = np.frombuffer(whole, np.uint8).copy()
        altered[random.integers(len(whole), size=4)] = 255
        path.write_bytes(altered[: random.integers(len(whole)) if attempt % 2 else None].data)
        with suppress(InputError):
            accepted += read(path).measurement.counts.sum() == 50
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
