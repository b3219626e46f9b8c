"""Dynamic studies: true curves, each frame's own terms, and the ways to run one."""

import json
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import bolus
import decay_files
import decays
import nibabel
import numpy as np
import pytest
import yaml
from decays import Rings, Shape

import sdprecon
from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import Selection, Source
from sdprecon.errors import InputError
from sdprecon.formats.gate import Tree
from sdprecon.runs.study import solving

RINGS = Rings(128, 12, 200.0, 10.0, 110.0)
IMAGE = {"shape": [26, 26, 15], "voxel_mm": [7, 7, 8]}
FRAMES = [[0, 5], [5, 15], [15, 20], [20, 30], [30, 60], [60, 180], [180, 300]]
FEW = {"input.frame_s": "1x5, 2x8", "algorithm.iterations": 2}


@pytest.fixture(scope="module")
def head(tmp_path_factory):
    folder = tmp_path_factory.mktemp("head")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        made = bolus.write_study(RINGS, 6e5, image=IMAGE)
    return folder / "scan.yaml", made


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(scan, settings, out="run", **options):
    return sdprecon.reconstruct(scan, settings=settings, out=out, threads=1, **options)


def source_of(scan, **settings):
    changes = [f"input.{key}={json.dumps(value)}" for key, value in settings.items()]
    return Source(load_request(None, scan, changes), 1)


def test_the_curves_are_true_through_a_bolus(head):
    found = run(head[0], {"input.frame_s": FRAMES})
    frames, image = found.record["frames"], found.image()
    assert [frame["times_s"] for frame in frames] == FRAMES
    assert (image.unit, found.record["fit"]["ok"]) == ("Bq/ml", True)
    assert (frames[0]["stopped"], image.data[..., 0].any()) == ("empty", False)
    assert "frame 1: no counts, so the image is zero" in found.record["doubts"]
    totals, pools = bolus.readings(image, head[1], FRAMES)
    assert totals[1:] == pytest.approx(1, abs=0.04)
    assert pools[1:4] == pytest.approx(pools[-2:].mean(), abs=0.06)
    betas = np.array([frame["beta"] for frame in frames[1:]])
    seconds = -np.diff(0.5 ** (np.array(FRAMES[1:]) / bolus.HALF_LIFE_S))[:, 0]
    whole = 1 - 0.5 ** (300 / bolus.HALF_LIFE_S)
    np.testing.assert_allclose(betas, found.record["prior"]["beta"] * seconds / whole, 1e-6)


def test_a_frame_has_the_minimiser_that_it_has_alone(head):
    """Whatever its start, and whatever the other frames."""
    tight = {"algorithm.tolerance": 0.002, "input.randoms": 0, "input.delayeds": None}
    study = run(head[0], tight | {"input.frame_s": [[10, 20], [200, 202]]})
    prior = {"prior.epsilon": study.record["prior"]["epsilon"]}
    prior["prior.beta"] = study.record["frames"][0]["beta"]
    alone = run(head[0], tight | prior | {"input.frame_s": [10, 20]}, "alone").image().data
    assert np.linalg.norm(study.image().data[..., 0] - alone) < 0.01 * np.linalg.norm(alone)


def test_a_stopped_study_resumes_to_the_same_bits(head, monkeypatch):
    whole, solve, solved = run(head[0], FEW, "whole"), solving.FrameSolver.solve, []

    def counted(self, number, before):
        if number == 2 and not solved.count(2):
            solved.append(number)
            raise KeyboardInterrupt
        solved.append(number)
        return solve(self, number, before)

    monkeypatch.setattr(solving.FrameSolver, "solve", counted)
    with pytest.raises(KeyboardInterrupt):
        run(head[0], FEW)
    with pytest.raises(InputError, match="unfinished run"):
        run(head[0], FEW)
    with pytest.raises(InputError, match=r"prior\.gamma was the default"):
        run(head[0], FEW | {"prior.gamma": 1}, resume=True)
    with pytest.raises(InputError, match="cannot resume"):
        run(head[0], {}, resume=True)
    shutil.copytree("run", "forced")
    resumed = run(head[0], FEW, resume=True)
    np.testing.assert_array_equal(resumed.image().data, whole.image().data)
    assert (solved, Path("run/frames").exists()) == ([0, 1, 2, 2], False)
    run(head[0], FEW, resume=True)
    assert len(solved) == 4
    run(head[0], FEW, "forced", force=True)
    assert solved[4:] == [0, 1, 2]


@pytest.mark.slow
def test_workers_give_the_same_bits(head):
    distributed = pytest.importorskip("distributed")
    here = run(head[0], FEW).image().data
    np.testing.assert_array_equal(run(head[0], FEW, "local", workers=2).image().data, here)
    options = {
        "processes": False,
        "dashboard_address": None,
        "protocol": "tcp://",
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        spread = run(head[0], FEW, "dask", scheduler=cluster.scheduler_address)
    np.testing.assert_array_equal(spread.image().data, here)


def small_scan(write, spans, table=False, shift_s=0, **input):
    rings = decay_files.MMR if write is decay_files.siemens else Rings(64, 4)
    level = 1000 if write is decay_files.siemens else 100
    source = Shape(45, 60, bq_ml=lambda t: level * (1 + t / 2))
    events = decays.scan([source], rings, spans, half_life_s=10, randoms=0.3)
    spans = [(a + shift_s, b + shift_s) for a, b in spans]
    given = write("a", rings, *(each.later(shift_s) for each in events), spans)
    scanner = rings.keys() | {"tof": {"fwhm_ps": 400, "bins": 9, "bin_ps": 300}}
    if write is decay_files.siemens:
        scanner = {"view_mashing": 12, "span": 5}
    elif table:
        np.save("table.npy", rings.centres())
        scanner = {"crystals": "table.npy", "crystal_mm": [19, 10], "tof": {"fwhm_ps": 400}}
        scanner["field_radius_mm"] = 108
    given |= {"half_life_s": 10} | input
    Path("scan.yaml").write_text(yaml.safe_dump({"scanner": scanner, "input": given}))
    return "scan.yaml"


@pytest.mark.parametrize(
    ("write", "table"),
    [*((write, False) for write in decay_files.WRITERS), (decay_files.array, True)],
)
def test_each_frame_is_what_reading_it_alone_gives(write, table):
    source = source_of(small_scan(write, [(0, 3), (5, 8)], table, 600), frame_s="2x1, 4, 2")
    study = source.study(None)
    for number, times_s in enumerate(source.frames(0)):
        frame, alone = study.frame(number), source.load(Selection(0, times_s))
        own, other = frame.measurement, alone.measurement
        assert frame.times_s == pytest.approx(alone.exam.times_s, abs=0.01)
        np.testing.assert_array_equal(own.counts, other.counts)
        np.testing.assert_allclose(own.factors, other.factors, 5e-3)
        assert own.background.sum() == pytest.approx(other.background.sum(), rel=0.02)
        if own.tof:
            np.testing.assert_array_equal(own.tof.counts, other.tof.counts)
            assert own.tof.background.sum() == pytest.approx(other.tof.background.sum(), rel=0.05)
        if table:
            np.testing.assert_allclose(own.events.factors, other.events.factors, 5e-3)
            sums = [each.events.tof_background.sum() for each in (own, other)]
            assert sums[0] == pytest.approx(sums[1], rel=0.05)


def test_a_tracer_that_arrives_late_leaves_the_frames_where_they_are():
    scan = small_scan(decay_files.gate, [(4.5, 10)])
    for frames in ("4x2.5", [[0, 2.5], [2.5, 5], [5, 7.5], [7.5, 10], [10.5, 12]]):
        study = source_of(scan, frame_s=frames).study(None)
        first, second = study.frame(0), study.frame(1)
        assert (first.times_s, first.measurement, second.times_s) == ((0, 2.5), None, (2.5, 5))
        assert second.share / study.frame(2).share == pytest.approx(2**0.25)


@pytest.mark.slow
def test_an_empty_frame_of_a_batch_is_zeros_and_is_exported(command):
    scan = small_scan(decay_files.array, [(0, 2), (4, 6)], frame_s="3x2")
    command.ok("batch", scan, "--workers", 1, "--set", "algorithm.iterations=1", "--out", "batch")
    command.ok("export", "batch", "--out", "all.nii.gz")
    assert nibabel.load("all.nii.gz").get_fdata().any(axis=(0, 1, 2)).tolist() == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["input.frame_s=[[0, 2], [1, 3]]"], "[1, 3] begins before the end of [0, 2]"),
        (["input.delayeds=null", "input.randoms=0.1"], "input.randoms: one term cannot serve"),
        (["input.delayeds.columns=crystal1 crystal2 skip skip"], "has no times"),
        (["input.acquisition_s=[0, 1]"], "[1, 2] lies outside input.acquisition_s"),
    ],
)
def test_what_a_study_cannot_take_is_refused(command, changes, message):
    scan = small_scan(decay_files.array, [(0, 2)], frame_s="2x1")
    flags = [word for change in changes for word in ("--set", change)]
    assert message in command.refusal("reconstruct", scan, *flags, "--out", "run")
    assert not Path("run").exists()


def test_frames_of_several_beds_are_refused_unless_one_is_chosen(command):
    scan = small_scan(decay_files.array, [(0, 2)], frame_s="2x1")
    Path("beds.yaml").write_text(f"beds: [{scan}, {shutil.copy(scan, 'other.yaml')}]")
    assert "--set input.bed=1 chooses one" in command.refusal("reconstruct", "beds.yaml")
    options = "--set", "input.bed=2", "--algorithm", "osem", "--iterations", 1
    assert "2 frames, osem" in command.ok("reconstruct", "beds.yaml", *options).out


def test_randoms_follow_the_singles_as_a_bolus_moves():
    """Early on, one end and one side of the scanner count far more singles."""
    rings, random = Rings(64, 8), np.random.default_rng(0)
    places = rings.centres() / [rings.radius, rings.radius, 40]
    hot = np.exp(0.4 * places[:, 2] + 0.3 * places[:, 0])
    parts, truths = [], []
    for start, singles, count in (
        (0, hot / hot.max(), 20_000),
        (1, None, 1000),
        (2, None, 200_000),
    ):
        seen = replace(rings, efficiencies=singles)
        parts.append(
            decays.scan(
                [], seen, [(start, start + 1)], randoms=lambda t, n=count: n + 0 * t, seed=2 + start
            )
        )
        truths.append(decays.scan([], seen, [(0, 1)], randoms=lambda t: 3e5 + 0 * t, seed=1)[0])
    events = [
        decays.Events(*map(np.hstack, zip(*kind, strict=True))) for kind in zip(*parts, strict=True)
    ]
    events = [each.chosen(random.permutation(len(each.time_s))) for each in events]

    def described(name, *lists):
        given = decay_files.array(name, rings, *lists, None) | {"acquisition_s": [0, 3]}
        Path("scan.yaml").write_text(yaml.safe_dump({"scanner": rings.keys(), "input": given}))
        return "scan.yaml"

    study = source_of(described("all", *events), frame_s="3x1").study(None)
    for number, truth in enumerate(truths[:2]):
        counts = source_of(described("truth", truth, truth)).load().measurement.counts
        randoms = study.frame(number).measurement.background[:]
        assert randoms.sum() == pytest.approx(len(parts[number][1].time_s), rel=0.01)
        for axes in ((0, 1), (2,)):
            found, wanted = (each.sum(axis=axes) / each.sum() for each in (randoms, counts))
            excess = np.sum((found - wanted) ** 2) - 1 / counts.sum()
            assert excess < 0.07**2 * np.sum(wanted**2)


def test_a_short_frame_of_a_gate_file_reads_only_its_own_positions(monkeypatch):
    scan, read, rows = small_scan(decay_files.gate, [(0, 4)]), Tree.read, Counter()

    def counted(tree, branches, start, stop):
        rows.update(dict.fromkeys(branches, min(stop, tree.count) - start))
        return read(tree, branches, start, stop)

    monkeypatch.setattr(Tree, "read", counted)
    source_of(scan, frame_s=[[0, 1], [1, 2], [2, 4]]).study(None)
    whole = rows.copy()
    assert whole["time1"] == whole["globalPosX1"]
    rows.clear()
    source_of(scan, frame_s=[0, 1]).load()
    assert (rows["time1"], rows["globalPosX1"] < whole["time1"] / 4) == (whole["time1"], True)
