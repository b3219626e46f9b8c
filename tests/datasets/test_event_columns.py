"""Arrays of events with named columns, and lists in several files."""

from pathlib import Path

import numpy as np
import pytest
import table_scans
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scan_reading import read_dataset
from table_scans import POLYGON, TOF

import sdprecon
from sdprecon.datasets.description import described
from sdprecon.errors import InputError
from sdprecon.runs.fingerprint import measurement_digest

RINGS = {"detectors": 48, "radius_mm": 200, "rings": 3, "ring_pitch_mm": 90, "bins": 31}
BINS = {"tof": {"bins": 15, "bin_ps": 100, "fwhm_ps": 300, "mashing": 3}}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(scanner, **keys):
    Path("scan.yaml").write_text(yaml.safe_dump({"scanner": scanner, "input": keys}))
    return read_dataset("scan.yaml")


def saved(name="events.npy", **columns):
    np.save(name, np.column_stack(list(columns.values())))
    return {"file": name, "columns": list(columns)}


def ring_events(count=300):
    random = np.random.default_rng(0)
    first, rings = random.integers(48, size=count), random.integers(3, size=(2, count))
    second = (first + 24 + random.integers(-9, 10, count)) % 48
    return {"ring1": rings[0], "detector1": first, "ring2": rings[1], "detector2": second}


def table_events(count=300):
    first, second, ps = table_scans.scan(100_000)[0][:count].T
    return {"crystal1": first, "crystal2": second, "tof_ps": ps}


@given(st.permutations(["ring1", "detector1", "ring2", "detector2", "tof_bin", "time_ms", "skip"]))
def test_the_order_of_named_columns_does_not_matter(order):
    columns = ring_events() | {"tof_bin": np.arange(300) % 15 - 7}
    expected = read(RINGS | BINS, events=saved(**columns)["file"]).measurement
    columns |= {"time_ms": np.arange(300), "skip": np.full(300, np.nan)}
    found = read(RINGS | BINS, events=saved(**{name: columns[name] for name in order}))
    assert measurement_digest(found.measurement) == measurement_digest(expected)


@pytest.mark.parametrize("scanner", [RINGS, RINGS | BINS, POLYGON, POLYGON | TOF])
def test_a_row_counts_as_often_as_it_says(scanner):
    columns = table_events() if "polygon" in scanner else ring_events() | {"tof_ps": np.zeros(300)}
    counts = np.arange(300) % 4
    repeated = {name: values.repeat(counts) for name, values in columns.items()}
    plain, weighted = saved("a.npy", **repeated), saved("b.npy", count=counts, **columns)
    expected, found = (read(scanner, events=e, delayeds=e).measurement for e in (plain, weighted))
    assert found.counts.sum() > 400
    np.testing.assert_array_equal(found.counts, expected.counts)
    np.testing.assert_allclose(found.background, expected.background, rtol=1e-5)
    for name in ("tof", "events"):
        if getattr(found, name):
            assert getattr(found, name).counts.sum() == getattr(expected, name).counts.sum()
    mixed = read(scanner, events=[plain, weighted]).measurement
    np.testing.assert_array_equal(mixed.counts, 2 * expected.counts)


def test_a_time_in_ps_falls_in_the_bin_of_its_transaxial_part():
    """The line from ring 0 to ring 2 through the axis is 400 mm across and 180 mm along it."""
    ends = {"ring1": [0, 0], "detector1": [5, 5], "ring2": [2, 2], "detector2": [29, 29]}
    edge_ps = 150 * np.hypot(400, 180) / 400
    found = read(RINGS | BINS, events=saved(**ends, tof_ps=[edge_ps - 1, edge_ps + 1]))
    assert found.measurement.tof.bins.tof_bin.tolist() == [2, 3]


def test_a_tables_tof_bins_need_their_width():
    columns = table_events()
    bins = np.rint(columns.pop("tof_ps") / 39).astype(int)
    scanner = POLYGON | {"tof": {"fwhm_ps": 300, "bin_ps": 39}}
    found = read(scanner, events=saved(**columns, tof_bin=bins)).measurement
    expected = read(scanner, events=saved(**columns, tof_ps=39 * bins)).measurement
    assert measurement_digest(found) == measurement_digest(expected)
    with pytest.raises(InputError, match=r"tof_bin needs scanner\.tof\.bin_ps"):
        read(POLYGON | TOF, events=saved(**columns, tof_bin=bins))


@pytest.mark.parametrize(
    "rows", ["a,b,c\n0,329,7", "crystal1,crystal2,tiem_ms\n0,329,7", "0 329 7"]
)
def test_a_column_that_is_not_understood_is_named(rows):
    Path("events.csv").write_text(rows)
    doubts = read(POLYGON, events="events.csv").doubts
    assert any("the third column is not used" in doubt for doubt in doubts)
    assert any("did you mean time_ms" in doubt for doubt in doubts) == ("tiem" in rows)


@pytest.mark.parametrize(
    ("scanner", "text", "columns", "message"),
    [
        (POLYGON, "tiem_ms,crystal1,crystal2\n7,0,329", None, "'tiem_ms' is not .* mean time_ms"),
        (POLYGON, "crystal1,crystal2,time_s,kev\n0,329,1,5", None, "'kev' is not the name"),
        (POLYGON, "0,329", "crystal1 crystal3", "line .*events.columns: 'crystal3' is not"),
        (POLYGON, "0,329", "crystal1 crystal1", "crystal1 is named twice"),
        (POLYGON, "0,329", "crystal1 skip", "lack crystal2"),
        (POLYGON, "0,329", "crystal1 x2", "in one way"),
        (POLYGON, "0,329,1,1", "crystal1 crystal2 time_s time_ms", "say the same"),
        (POLYGON, "0,329,1", "crystal1 crystal2", r"shape \(1, 3\), but 2 columns are named"),
        (POLYGON, "0,329,1.5", "crystal1 crystal2 count", "count is 1.5, which is not a whole"),
        (POLYGON, "0,329,nan", "crystal1 crystal2 time_s", "time_s is nan"),
        (POLYGON, "0,1,0,5", "ring1 detector1 ring2 detector2", "a table of crystals has no rings"),
        (POLYGON | TOF, "0,329,1", "crystal1 crystal2 count", "needs the column tof_ps or"),
        (RINGS, "0,144", "crystal1 crystal2", "crystal 2 is 144, .* 0 to 143"),
        (RINGS | TOF, "0,24,1", "crystal1 crystal2 tof_bin", "tof needs bins and bin_ps"),
    ],
)
def test_bad_columns_are_refused(scanner, text, columns, message):
    Path("events.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(scanner, events={"file": "events.csv", "columns": columns})


def test_times_out_of_order_are_doubted_and_each_event_keeps_its_own():
    time_s = np.roll(np.arange(300.0), 100)
    dataset = read(RINGS, events=saved(**ring_events(), time_s=time_s), frame_s=[150, 250])
    assert dataset.measurement.counts.sum() == 100
    (doubt,) = (doubt for doubt in dataset.doubts if "out of order" in doubt)
    assert "event 100 (counted from 0) is at 0 s, after one at 299 s" in doubt


def test_delayeds_share_the_prompts_columns_and_need_not_have_times():
    events = saved(time_s=np.arange(300), **ring_events())
    dataset = read(RINGS, events=events, delayeds="events.npy", frame_s=[0, 100])
    assert dataset.measurement.background.sum() == pytest.approx(100, rel=1e-3)
    dataset = read(
        RINGS, events=events, delayeds=saved("d.npy", **ring_events())["file"], frame_s=[0, 100]
    )
    assert dataset.measurement.background.sum() == pytest.approx(300, rel=1e-3)
    assert any("d.npy: the delayeds have no times" in doubt for doubt in dataset.doubts)


def test_a_pattern_names_files_in_the_order_of_their_numbers(command):
    for job in (1, 2, 10):
        columns = saved(f"job{job}.npy", **ring_events(), time_s=np.linspace(0, 9, 300))["columns"]
    dataset = read(RINGS, events={"file": "job*.npy", "columns": columns})
    assert [file.name for file in dataset.files[1:]] == ["job1.npy", "job2.npy", "job10.npy"]
    assert dataset.measurement.counts.sum() == 900
    assert sum("overlap in time" in doubt for doubt in dataset.doubts) == 1
    assert described(Path("scan.yaml")).input.events[2].columns == tuple(columns)
    assert "no file matches 'j*.root'" in command.refusal(
        "reconstruct", "scan.yaml", "--set", "input.events=j*.root"
    )


def test_a_frame_of_a_scanners_own_list_reads_its_rate():
    rows, per_ml = table_scans.scan()
    time_ms = np.random.default_rng(0).integers(60_000, size=len(rows))
    np.column_stack([time_ms, rows[:, :2]])[np.argsort(time_ms)].astype("<u4").tofile("list.bin")
    events = {"file": "list.bin", "dtype": "uint32", "columns": "time_ms crystal1 crystal2"}
    name = table_scans.write_scan(rows=[], events=events, frame_s=[10, 40])
    run = sdprecon.reconstruct(name, settings={"algorithm.name": "osem"}, threads=1)
    warm = table_scans.values_of(run)[table_scans.regions()[0]]
    assert (warm.mean(), run.image().unit) == (pytest.approx(per_ml / 60, rel=0.04), "decays/ml/s")
