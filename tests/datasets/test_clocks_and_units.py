"""The scan's start, its pauses, and the units that may be joined, one fault at a time."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import decay_files
import decays
import nibabel
import numpy as np
import pytest
import siemens_files
import yaml
from decays import Rings, Shape
from petsird_files import Polygon, write_petsird
from scan_reading import read_dataset

import sdprecon
from sdprecon.datasets.events.differences import Differences
from sdprecon.datasets.events.timeline import Timeline
from sdprecon.errors import InputError

RINGS, SOURCE = Rings(64, 4), Shape(70, 60, bq_ml=100)
QUICK = {"algorithm": {"name": "osem", "subsets": 2, "iterations": 3}, "image": {"voxel_mm": 20}}
HEADER = {
    "%study date (yyyy:mm:dd)": "2026:03:02",
    "%study time (hh:mm:ss GMT+00:00)": "10:00:00",
    "isotope gamma halflife (sec)": 1222,
}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def described(name, scanner=None, top=None, **input):
    values = {"input": input} | ({"scanner": scanner} if scanner else {}) | (top or {})
    Path(f"{name}.yaml").write_text(yaml.safe_dump(values))
    return f"{name}.yaml"


def listed(name, spans, shift_s=0, write=decay_files.array, **options):
    events = decays.scan([SOURCE], RINGS, spans, randoms=0.01, **options)
    return write(name, RINGS, *(each.later(shift_s) for each in events), spans)


def two_beds(*inputs):
    for n, given in enumerate(inputs):
        described(f"bed{n}", RINGS.keys(), QUICK, origin_ras_mm=[0, 0, -40 * n], **given)
    Path("beds.yaml").write_text("beds: [bed0.yaml, bed1.yaml]")
    run = sdprecon.reconstruct("beds.yaml", out="run", threads=1, force=True)
    slices = run.image().data.sum(axis=(0, 1))
    return run, slices[-6:-1].sum() / slices[1:6].sum()


def mmr_list(name, tags_ms, **header):
    Path(name).mkdir()
    words = np.column_stack([0x80000000 + tags_ms, 0 * tags_ms + 0x40000000 + 42])
    return str(siemens_files.write_list(Path(name), words.ravel(), **HEADER | header))


def test_a_siemens_list_counts_from_its_first_tag():
    zero, late = (mmr_list(name, ms + np.arange(2000)) for name, ms in (("a", 0), ("b", 600_000)))
    for keys, other in (
        ({"calibration": 2}, {}),
        ({"frame_s": [0.5, 1.001]}, {}),
        ({"frame_s": [0.5, 1]}, {"frame_s": [600.5, 601]}),
    ):
        one, two = (
            read_dataset(described("scan", events=path, **keys | more))
            for path, more in ((zero, {}), (late, other))
        )
        assert one.measurement.counts.sum() == two.measurement.counts.sum() > 0
        np.testing.assert_array_equal(one.measurement.factors, two.measurement.factors)
        assert one.exam == replace(two.exam, clock_start_s=None)
        assert ["tag is at 600 s" in d for d in two.doubts if d not in one.doubts] == [True]
    exam = read_dataset(described("scan", events=late, acquisition_s=[1, 2])).exam
    assert (exam.start.replace(tzinfo=None), exam.times_s) == (
        datetime(2026, 3, 2, 10, 0, 1),
        (0, 1),
    )


@pytest.mark.parametrize(
    ("frame", "seconds"), [(None, 4), ([1, 5], 2), ([1, 3], 1), ([3, 5], 1), ([2.5, 3], 0.5)]
)
def test_missing_time_tags_are_left_out_of_the_duration(frame, seconds):
    path = mmr_list("a", np.r_[0:2000, 4000:6000])
    data = read_dataset(described("scan", events=path, half_life_s=1e9, frame_s=frame))
    assert data.scale.seconds == pytest.approx(seconds)
    assert data.measurement.counts.sum() == (0 if seconds < 1 else 1000 * seconds)
    assert any("gap from 2 to 4 s" in doubt for doubt in data.doubts)


def test_a_gap_within_the_stated_acquisition_is_doubted():
    given = listed("a", [(0, 3), (6, 9)])
    for stated, doubted in (([0, 9], True), ([[0, 3], [6, 9]], False)):
        data = read_dataset(described("scan", RINGS.keys(), **given, acquisition_s=stated))
        assert any("has a gap" in doubt for doubt in data.doubts) == doubted


@pytest.mark.parametrize("seed", range(30))
def test_pauses_are_found_at_any_rate_rounding_and_order(seed):
    random = np.random.default_rng(seed)
    rate, step = random.choice([30, 3000]), random.choice([0, 1e-3, 0.1, 1])
    edges = np.cumsum(random.integers(10, 30, 2 * random.integers(1, 4))).reshape(-1, 2)
    # The rate also rises tenfold, as when a bolus arrives.
    times = np.hstack([random.uniform(a, b, rate * (b - a)) for a, b in edges])
    times = np.sort(np.append(times, random.uniform(edges[0, 1] - 2, edges[0, 1], 20 * rate)))
    times, timeline = np.floor(times / step) * step if step else times, Timeline()
    for part in np.array_split(random.permutation(times) if seed % 3 == 0 else times, 1 + seed % 4):
        timeline.add(part)
    np.testing.assert_allclose(timeline.spans_s(), edges, atol=10 / rate)


def test_beds_are_joined_on_their_own_clocks_or_on_a_shared_one():
    rate = {"half_life_s": 6, "normalisation": "geometric", "branching_fraction": 1}
    first, starts = listed("a", [(0, 6)], half_life_s=6) | rate, ["10:00:00", "10:00:06"]
    exams = [{"exam": {"start": f"2026-03-02 {start}"}} for start in starts]
    for shift_s, given, ratio, doubt in (
        (0, exams, 1, ""),
        (-6, exams, 1, ""),
        (0, [{}, {}], 1, ""),
        (0, [exams[0], {}], 1, "only some"),
        (-6, [exams[0], {}], 0.5, "begin at the same time"),
    ):
        second = listed("b", [(6, 12)], shift_s, half_life_s=6, seed=1) | rate
        run, found = two_beds(first | given[0], second | given[1])
        assert found == pytest.approx(ratio, rel=0.06)
        doubts = [each for each in run.record["doubts"] if "bed positions" in each]
        assert [doubt in each for each in doubts] == [True] * bool(doubt)
    times_s = sdprecon.open_run("run/bed2").record["exam"]["times_s"]
    assert times_s == pytest.approx([0, 6], abs=0.01)


def test_totals_are_brought_to_one_duration_even_once_prepared():
    _, ratio = two_beds(listed("a", [(0, 4)]), listed("b", [(0, 3), (5, 10)], seed=1))
    assert ratio == pytest.approx(1, rel=0.06)
    run = sdprecon.reconstruct(sdprecon.prepare("beds.yaml", out="kept"), out="again", threads=1)
    assert any("scaled to a duration of" in doubt for doubt in run.record["doubts"])
    assert run.record["exam"]["total_of_s"] == pytest.approx(8, abs=0.02)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"calibration": 1}, r"bed1.yaml is in Bq/ml, and .*bed0.yaml in counts/mm"),
        ({}, {"frame_s": [0, 1]}, "is in counts/mm/s, and"),
        ({"half_life_s": 122}, {"half_life_s": 6586}, "half-life of 6586 s, and .* of 122 s"),
        ({"frame_s": [0, 1]}, {"half_life_s": 6586}, "not corrected for decay"),
    ],
)
def test_beds_in_different_units_are_refused_before_the_work(first, second, message):
    given = listed("a", [(0, 1)])
    with pytest.raises(InputError, match=message):
        two_beds(given | first, given | second)
    assert not Path("run/bed2").exists()


def test_a_calibration_of_interfile_counts_holds_on_any_grid(command):
    disc = nibabel.load(decays.write_image("rod.nii", [Shape(80, 8)], [100]))
    nibabel.save(disc.slicer[:, :, 1:2], "disc.nii")
    scanner = {"detectors": 128, "radius_mm": 300, "bins": 41}
    like = described("like", scanner, {"image": {"shape": 32, "fov_mm": 256}}, phantom="disc.nii")
    command.ok("project", "disc.nii", "--like", like, "--out", "sino.hs")
    totals = []
    for shape in (32, 16):
        top = QUICK | {"image": {"shape": shape, "fov_mm": 256}}
        scan = described("scan", None, top, counts="sino.hs", duration_s=100, calibration=1000)
        run = sdprecon.reconstruct(scan, out=f"run{shape}", threads=1)
        totals.append(run.image().data.mean())
    assert totals[0] == pytest.approx(totals[1], rel=0.02)
    assert any("line integrals in mm" in doubt for doubt in run.record["doubts"])


def test_one_ring_that_takes_every_z_has_no_absolute_unit():
    given, ring = listed("a", [(0, 1)], write=decay_files.gate), RINGS.keys() | {"rings": 1}
    data = read_dataset(described("scan", ring, **given, normalisation="geometric"))
    assert (data.unit, any("has no unit" in doubt for doubt in data.doubts)) == ("", True)


def test_a_petsird_calibration_applies_without_tables():
    found = []
    for factor in (1, 100):
        write_petsird(Path("a.petsird"), Polygon(), ([1], [100], [0]), calibration=factor)
        found.append(read_dataset("a.petsird"))
    np.testing.assert_allclose(
        *(found[1].measurement.factors, 100 * found[0].measurement.factors), 1e-5
    )
    assert [data.unit for data in found] == ["decays/ml", ""]


def test_the_branching_fraction_is_applied_or_named():
    path = mmr_list("a", np.arange(100), **{"isotope branching factor": 0.5})

    def read(**keys):
        return read_dataset(described("scan", events=path, normalisation="geometric", **keys))

    assert any("which scan.l.hdr gives as 0.5" in doubt for doubt in read(calibration=1).doubts)
    stated = read(branching_fraction=0.8)
    assert (stated.unit, stated.scale.calibration) == ("Bq/ml", 1.25)
    with pytest.raises(InputError, match=r"branching_fraction: .* is in counts/mm/s"):
        read_dataset(described("scan", events=path, branching_fraction=0.8))


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("factor", [1 / 39, 1e-3, 1e-12, 0.15, 0.3, 0, 1])
def test_time_differences_in_another_unit_are_told_at_once(table, factor):
    prompts, _ = decays.scan([SOURCE], RINGS, [(0, 1)])
    np.save("a.npy", np.column_stack([*prompts.ends, factor * prompts.tof_ps]))
    np.save("table.npy", RINGS.centres())
    scanner = {"crystals": "table.npy", "crystal_mm": [19, 10]} if table else RINGS.keys()
    events = {"file": "a.npy", "columns": decay_files.COLUMNS[:3]}
    try:
        scan = described("scan", scanner | {"tof": {"fwhm_ps": 400}}, events=events)
        told = " ".join(read_dataset(scan).doubts)
    except InputError as error:
        told = str(error)
    assert ("must be t2 - t1 in ps" in told) == (factor != 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [{}, {"calibration": 1}, {"half_life_s": 6586}])
@pytest.mark.parametrize("start_s", [0, 100])
def test_times_in_ns_are_told_without_a_warning_of_numpy(keys, start_s):
    prompts, _ = decays.scan([SOURCE], RINGS, [(start_s, start_s + 1)])
    np.save("a.npy", prompts._replace(time_s=1e9 * prompts.time_s).rows())
    events = {"file": "a.npy", "columns": decay_files.COLUMNS}
    run = sdprecon.reconstruct(
        described("scan", RINGS.keys(), QUICK, events=events, **keys), out="r"
    )
    assert any("are its times in s?" in doubt for doubt in run.record["doubts"])


@pytest.mark.parametrize("step_ps", [1e-3, 13, 312])
@pytest.mark.parametrize("randoms", [0.01, 0.5])
@pytest.mark.parametrize("strays", [0, 1, 100])
def test_stray_times_do_not_widen_the_window(step_ps, randoms, strays):
    random, differences, doubts = np.random.default_rng(0), Differences(), []
    times = np.append(
        random.normal(0, 300, 50_000), random.uniform(-2, 2, int(5e4 * randoms)) * 936
    )
    differences.add(np.append(np.rint(times / step_ps) * step_ps, [32767] * strays))
    assert differences.window_ps(doubts) == pytest.approx(1872, rel=0.02)
    assert len(doubts) == bool(strays)
