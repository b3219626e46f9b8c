"""Tables of crystals and their events: the forms that they come in, and what is refused."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import uproot
from petsird_files import Polygon, write_petsird
from scan_reading import read_dataset
from scipy.io import savemat
from table_scans import (
    ACROSS,
    ALONG,
    CRYSTAL_MM,
    POLYGON,
    RADIUS_MM,
    SIDES,
    TOF,
    scan,
    table,
    write_scan,
)

import sdprecon
from sdprecon.config.scanner import ScannerSection
from sdprecon.inspection.command import inspect
from sdprecon.runs.fingerprint import measurement_digest

STORED = Path(__file__).parents[1] / "stored" / "v3"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def crystals_of(**keys):
    return ScannerSection.model_validate(keys, context={"folder": Path.cwd()}).layout().crystals


def listed(dataset):
    """The events as sorted rows of the lower crystal, the higher one, and the depth towards it."""
    events = dataset.measurement.events
    depths = events.tof_offset_mm * np.sign(events.first - events.second)
    rows = np.column_stack([np.sort([events.first, events.second], axis=0).T, depths])
    return rows[np.lexsort(rows.T[::-1])]


@pytest.mark.parametrize("form", ["polygon", "npy", "csv", "mat", "lut", "inward", "bare"])
def test_every_form_gives_the_same_table(form):
    rows = table()
    np.save("npy.npy", rows)
    np.save("inward.npy", rows * [1, 1, 1, -2, -2, -2])
    np.save("bare.npy", rows[:, :3])
    np.savetxt("csv.csv", rows, delimiter=",", header="x,y,z,nx,ny,nz", comments="")
    savemat("mat.mat", {"crystals": rows})
    rows.astype("<f4").tofile("lut.lut")
    found = crystals_of(
        **POLYGON if form == "polygon" else {"crystals": next(Path().glob(f"{form}.*"))}
    )
    np.testing.assert_allclose(found.centres, rows[:, :3], atol=1e-3)
    # At a side's edge, a normal that is estimated leans towards the next side.
    wrong = np.abs(found.normals - rows[:, 3:]).max(axis=1) > 1e-3
    assert not wrong.reshape(-1, ACROSS)[:, 1:-1].any() if form == "bare" else not wrong.any()
    assert found.size_mm == CRYSTAL_MM
    assert len(found.columns[1]) - 1 == SIDES * ACROSS


def test_blocks_leave_their_gaps():
    polygon = {"sides": 4, "radius_mm": 60, "crystals": [2, 3], "blocks": [3, 2], "gap_mm": [1, 5]}
    side = crystals_of(polygon=polygon | {"angle_deg": 90}, crystal_mm=[4, 2]).centres[:36]
    np.testing.assert_allclose(side[:6, 0], [11, 7, 2, -2, -7, -11], atol=1e-3)
    np.testing.assert_allclose(side[::6, 1:], [[60, z] for z in (-7.5, -5.5, -3.5, 3.5, 5.5, 7.5)])


def changed(row, column, value):
    rows = table()
    rows[row, column] = value
    return rows


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.vstack([table(), table()[7]]), "crystals 7 and 640 .* are duplicates"),
        (changed(9, 1, np.nan), r"crystal 9 \(counted from 0\) is not finite"),
        (changed(9, 4, np.inf), r"crystal 9 \(counted from 0\) is not finite"),
        (changed(3, 2, 1e9), "crystal 3 .* is far from the rest"),
        (changed(5, np.s_[3:], 0), "crystal 5 .* has a normal of length 0"),
        (table() / 10, "seems to be in cm; multiply it by 10"),
        (table() / 1000, "seems to be in m; multiply it by 1000"),
        (table() * 1000, "too large for mm"),
        (table().T, r"shape \(6, 640\); expected a row .* is it transposed"),
        (table()[:2], "2 crystals; expected 4 to"),
    ],
)
def test_a_bad_table_is_refused_by_name(rows, message):
    np.save("table.npy", rows)
    with pytest.raises(sdprecon.InputError, match=rf"scan.yaml.*table.npy: .*{message}"):
        read_dataset(
            write_scan(
                scanner={"crystals": "table.npy", "crystal_mm": [*CRYSTAL_MM]}, rows=[[0, 320]]
            )
        )


@pytest.mark.parametrize(
    ("scanner", "keys", "message"),
    [
        (POLYGON, {"rows": [[0, 320], [3, 640]]}, "event 1 .*: crystal 2 is 640, .* 0 to 639"),
        (POLYGON, {"rows": [[-1, 320]]}, "crystal 1 is -1"),
        (POLYGON, {"rows": [[0.5, 320]]}, "crystal 1 is 0.5"),
        (POLYGON, {"rows": [[0, 1, 0, 5]]}, "expected a row of crystal 1, crystal 2 for each"),
        (POLYGON | TOF, {"rows": [[0, 320]]}, "and the time difference in ps"),
        (POLYGON | TOF, {"rows": [[0, 320, np.nan]]}, "the time difference is nan"),
        (POLYGON, {"normalisation": "events.npy"}, "one efficiency for each of 640 crystals"),
        (POLYGON, {"background": 3}, "input.background: a table of crystals has no sinogram"),
        (POLYGON, {"frame_s": [0, 1]}, "needs events with times"),
        (POLYGON | {"rings": 4}, {}, "rings does not go with a table"),
        (POLYGON | {"tof": True}, {}, "tof needs fwhm_ps"),
        (POLYGON | {"crystal_mm": [14, 12]}, {}, "8 sides of 140 mm overlap"),
        (POLYGON | {"field_radius_mm": 400}, {}, "no crystal is further than"),
        ({"polygon": POLYGON["polygon"]}, {}, "polygon needs crystal_mm"),
        ({"preset": "d710", "crystal_mm": [4, 4]}, {}, "crystal_mm does not go with a"),
    ],
)  # fmt: skip
def test_bad_events_and_keys_are_refused(scanner, keys, message):
    with pytest.raises(sdprecon.InputError, match=message):
        read_dataset(write_scan(scanner=scanner, **{"rows": [[0, 320, 0]]} | keys))


def test_a_cut_or_altered_lut_is_refused_or_read():
    content, random = table().astype("<f4").tobytes(), np.random.default_rng(0)
    refused = 0
    for n, place in enumerate(random.integers(len(content), size=60)):
        damaged = content[:place] + (random.bytes(4) + content[place + 4 :]) * (n % 2)
        Path(f"{n}.lut").write_bytes(damaged)
        try:
            assert np.isfinite(inspect(f"{n}.lut")["scanner"]["to_mm"]).all()
        except sdprecon.InputError:
            refused += 1
    assert 30 <= refused < 60


def test_info_draws_the_scanner_and_doubts_a_wrong_axis():
    np.save("table.npy", table()[:, [2, 0, 1, 5, 3, 4]])
    Path("scanner.yaml").write_text("scanner: {crystals: table.npy}")
    facts = inspect("scanner.yaml", plot="scanner.png")
    assert any("stand around the x axis" in doubt for doubt in facts["doubts"])
    facts = inspect(write_scan(rows=scan()[0][::50]), plot="scan.png")
    assert (facts["scanner"]["crystals"], facts["counts"]["events"]) == (640, len(scan()[0][::50]))
    assert Path("scan.png").stat().st_size > Path("scanner.png").stat().st_size > 5000


def test_events_on_dead_crystals_or_within_one_panel_are_left_out():
    np.save("efficiencies.npy", np.arange(640) != 5)
    rows = [[0, 329], [5, 325], [0, 9], [7, 7]]
    dataset = read_dataset(write_scan(rows=rows, normalisation="efficiencies.npy"))
    assert dataset.measurement.events.counts.sum() == 1
    assert any(doubt.startswith("3 of 4 events lie outside") for doubt in dataset.doubts)


def test_delayeds_give_each_pairs_randoms_and_the_limits_of_coincidence():
    random, centres = np.random.default_rng(0), table()[:, :3]
    singles = random.uniform(0.6, 1.4, 640) * (1 + 0.3 * centres[:, 0] / RADIUS_MM)
    first, second = np.triu_indices(640, 1)
    p, q = centres[first], centres[second]
    counted = np.abs(np.cross(p, q)[:, 2]) < 100 * np.hypot(*(q - p).T[:2])
    counted &= np.abs(q - p)[:, 2] < 50
    means = 6 * singles[first] * singles[second] * counted
    np.save("delayeds.npy", np.repeat(np.stack([first, second], 1), random.poisson(means), axis=0))
    rows = np.stack([first, second], 1)[counted][::37]
    data = read_dataset(write_scan(rows=rows, delayeds="delayeds.npy")).measurement
    events, crystals = data.events, data.events.detection.crystals
    errors = events.background / (6 * singles[events.first] * singles[events.second]) - 1
    assert abs(errors.mean()) < 0.01
    assert errors.std() < 0.05
    assert data.background.sum() == pytest.approx(means.sum(), rel=0.02)
    assert crystals.field_radius_mm == pytest.approx(100, abs=2)
    assert crystals.axial_difference_mm == 48


def test_a_gate_file_gives_the_events_of_the_nearest_crystals():
    rows, random = scan()[0][::200], np.random.default_rng(0)
    times = np.linspace(0, 10, len(rows), endpoint=False)
    columns = {"time1": times, "time2": times + 1e-12 * rows[:, 2]}
    for photon in (0, 1):
        places = table()[rows[:, photon].astype(int), :3] + random.uniform(-3, 3, (len(rows), 3))
        columns |= {
            f"globalPos{axis}{photon + 1}": own for axis, own in zip("XYZ", places.T, strict=True)
        }
    with uproot.recreate("scan.root") as file:
        file.mktree("Coincidences", dict.fromkeys(columns, float))
        file["Coincidences"].extend(columns)
    framed = read_dataset(
        write_scan(scanner=POLYGON | TOF, rows=rows[times < 4], events="scan.root", frame_s=[0, 4])
    )
    plain = read_dataset(write_scan(scanner=POLYGON | TOF, rows=rows[times < 4]))
    np.testing.assert_allclose(listed(framed), listed(plain), atol=0.01)
    np.testing.assert_allclose(framed.measurement.factors, 4 * plain.measurement.factors, rtol=1e-5)
    assert (framed.unit, plain.unit) == ("decays/ml/s", "decays/ml")


def test_a_petsird_file_gives_its_events_and_the_efficiencies_of_its_pairs():
    polygon = Polygon(SIDES, ACROSS, ALONG, RADIUS_MM, (*CRYSTAL_MM, 10))
    numbers = np.arange(640).reshape(SIDES, ACROSS, ALONG).swapaxes(1, 2).ravel()
    rows, random = scan()[0][::200], np.random.default_rng(0)
    first, second = numbers[rows[:, :2].astype(int)].T
    ps, efficiencies = np.round(rows[:, 2] / 25) * 25, random.uniform(0.5, 1, 640)
    timing = {"fwhm_ps": 300, "tof_bins": 121, "efficiencies": efficiencies}
    write_petsird(Path("scan.petsird"), polygon, (first, second, ps), **timing)
    np.save("table.npy", np.hstack([polygon.centres, polygon.normals]))
    np.save("efficiencies.npy", efficiencies)
    scanner = {"crystals": "table.npy", "tof": {"fwhm_ps": 300, "bin_ps": 25}}
    keys = {"attenuation_map": None, "normalisation": "efficiencies.npy"}
    plain = read_dataset(write_scan(scanner=scanner, rows=np.stack([first, second, ps], 1), **keys))
    own = read_dataset("scan.petsird")
    np.testing.assert_allclose(listed(own), listed(plain), atol=0.01)
    np.testing.assert_allclose(
        own.measurement.factors.sum(), plain.measurement.factors.sum(), rtol=1e-4
    )

    keys = {"scanner": {"reverse_z": True}, "events": "scan.petsird", "attenuation_map": None}
    turned = read_dataset(write_scan(rows=[], **keys)).measurement.layout.crystals
    np.testing.assert_allclose(turned.centres, polygon.centres * [1, 1, -1], atol=1e-3)

    groups = np.where(np.abs(np.subtract.outer(*[np.arange(SIDES)] * 2)) == 4, 0, -1)
    tables = random.uniform(1, 2, (1, 80, 80))
    write_petsird(
        Path("tables.petsird"),
        polygon,
        (first, second, ps),
        groups=groups,
        tables=tables,
        calibration=3,
    )
    sdprecon.prepare("tables.petsird", out="prepared", threads=1)
    events = read_dataset("prepared").measurement.events
    high, low = np.maximum(events.first, events.second), np.minimum(events.first, events.second)
    assert events.counts.sum() == np.count_nonzero(groups[first // 80, second // 80] == 0) > 100
    np.testing.assert_allclose(events.factors, 3 * tables[0, high % 80, low % 80], rtol=1e-5)
    np.testing.assert_allclose(events.detection.of(events.lines(False)), events.factors, rtol=1e-6)


def test_a_prepared_list_is_the_same_data_and_a_damaged_one_is_refused():
    name = write_scan(scanner=POLYGON | TOF, rows=scan()[0][::200], randoms=0.01)
    folder, random = sdprecon.prepare(name, threads=2), np.random.default_rng(0)
    expected = measurement_digest(read_dataset(name).measurement)
    assert measurement_digest(read_dataset(folder).measurement) == expected
    for path in sorted(folder.glob("events/*.npy")):
        content = path.read_bytes()
        path.write_bytes(content[: random.integers(len(content))])
        with pytest.raises(sdprecon.InputError, match=path.name):
            read_dataset(folder)
        path.write_bytes(content[:-8] + b"\xff" * 8)
        with pytest.raises(sdprecon.InputError, match=path.name):
            read_dataset(folder)
        place = random.integers(len(content))
        path.write_bytes(content[:place] + random.bytes(2) + content[place + 2 :])
        with suppress(sdprecon.InputError):
            read_dataset(folder)
        path.write_bytes(content)


def test_a_stored_list_is_reconstructed():
    """`list_converged.nii.gz` is forty iterations of auto on `list`, at the derived beta."""
    shutil.copytree(STORED / "list", "list")
    run = sdprecon.reconstruct("list", settings={"algorithm.iterations": 25}, threads=1)
    (entry,) = sdprecon.evaluate(run, reference=STORED / "list_converged.nii.gz")["runs"]
    assert entry["nrmsd"] < 3e-3
